"""Each frame's list of candidates, as tensors [frames, entries, ...] with a mask `valid`."""

from functools import lru_cache

import torch
from torch import Tensor

from diffura import seeding
from diffura.iteration.batches import Batch, map_tensors
from diffura.kernels import use_kernels


def take_entries(lists: Batch, places: Tensor) -> Batch:
    """The entries at `places`, int64 [frames, ...], of a tensor or of each tensor in a tuple."""
    flat = places.flatten(1)
    frames = torch.arange(len(places), device=places.device)[:, None] if len(places) > 1 else None

    def take(tensor: Tensor) -> Tensor:
        rows = (flat if frames is None else flat + tensor.shape[1] * frames).flatten()
        return tensor.flatten(0, 1).index_select(0, rows).reshape(*places.shape, *tensor.shape[2:])

    return map_tensors(take, lists)


def join_entries(*lists: Batch) -> Batch:
    """The lists of the same frames, one after the other."""
    return map_tensors(lambda *tensors: torch.cat(tensors, 1), *lists)


def valid_first(valid: Tensor, room: int | None = None) -> Tensor:
    """The places of the valid entries and then of the others, in their order; `room` at most."""
    return (~valid).to(torch.uint8).argsort(stable=True)[:, :room]


def compacted(valid: Tensor, room: int | None = None) -> Tensor:
    """`valid_first`, without the padding that no frame needs where counting is free of a wait."""
    if use_kernels(valid):
        room = min(int(valid.sum(1).max()), valid.shape[1] if room is None else room)
    return valid_first(valid, room)


def packing(valid: Tensor) -> Tensor:
    """`valid_first`, cut to the fullest frame or to one place, even if that takes a wait."""
    return valid_first(valid, max(int(valid.sum(1).max()), 1))


def best_first(scores: Tensor, valid: Tensor, room: int | None = None) -> Tensor:
    """The places of the valid entries by falling score, and then the others; `room` at most."""
    least = torch.finfo(scores.dtype).min
    ranked = scores.detach().clamp_min(least).masked_fill(~valid, -torch.inf)
    return ranked.argsort(descending=True, stable=True)[:, :room]


def message_keys(messages: Tensor) -> Tensor:
    """Bits or other whole numbers [..., length] -> int64 [...], not negative, that can be sorted.

    A key is a sum with random weights modulo 2^63, so two messages of bits share one with a
    probability of 2^-63.
    """
    return (messages * _weights(messages.shape[-1], messages.device)).sum(-1) & (2**63 - 1)


@lru_cache(maxsize=64)
def _weights(length: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        source = seeding.generator("message keys")
        return torch.randint(2**63 - 1, (length,), generator=source, device="cpu").to(device)


def earlier_copies(keys: Tensor, weights: Tensor | None = None) -> Tensor:
    """For each of `keys` [..., entries], how many entries before it have the same key.

    With `weights`, int64 [..., entries], each of those counts for its weight.
    """
    ordered, order = keys.sort(stable=True)
    first = torch.searchsorted(ordered, ordered)
    if weights is None:
        return order.scatter(-1, order, torch.arange(keys.shape[-1], device=keys.device) - first)
    weights = weights.gather(-1, order)
    before = weights.cumsum(-1) - weights
    return order.scatter(-1, order, before - before.gather(-1, first))


def first_equal(keys: Tensor) -> Tensor:
    """For each of `keys` [..., entries], the place of the first entry with the same key."""
    ordered, order = keys.sort(stable=True)
    return order.gather(-1, torch.searchsorted(ordered, keys))


def first_copies(messages: Tensor, valid: Tensor) -> Tensor:
    """Which of `messages` [..., entries, length] are valid, and repeat no earlier valid one."""
    return valid & (earlier_copies(message_keys(messages).masked_fill(~valid, -1)) == 0)


def best_distinct(
    messages: Tensor, scores: Tensor, valid: Tensor, room: int | None = None
) -> tuple[Tensor, Tensor]:
    """The places of the best `room` distinct messages by falling score, and which are valid.

    Of equal messages [frames, entries, length], the one with the highest score stays.
    """
    order = best_first(scores, valid)
    keys = message_keys(messages).masked_fill(~valid, -1).gather(1, order)
    kept = (keys >= 0) & (earlier_copies(keys) == 0)
    places = valid_first(kept, room)
    return order.gather(1, places), kept.gather(1, places)


def best_scored(messages: Tensor, scores: Tensor, room: int) -> tuple[Tensor, Tensor]:
    """`best_distinct` where a score of -inf marks an empty place: the messages and their scores."""
    places, kept = best_distinct(messages, scores, scores > -torch.inf, room)
    return take_entries(messages, places), scores.gather(1, places).masked_fill(~kept, -torch.inf)
