"""Lists of words as padded tensors: finding equal entries, and closing the gaps."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.kernels import use_kernels

#: An odd number with no pattern in its bits, which scrambles the weights of a fingerprint.
_MULTIPLIER = 0x1E3779B97F4A7C15


class Found(NamedTuple):
    """The words found in each frame, in no order."""

    bits: Tensor  #: bool [frames, list, message_bits]
    gains: Tensor  #: real [frames, list, 2 antennas], in the units of the slots
    valid: Tensor  #: bool [frames, list]


def fingerprints(bits: Tensor) -> Tensor:
    """0/1 [..., message_bits] -> int64 [...], not negative, that stands for the message.

    It is a sum of scrambled weights of at least 48 bits. So two messages share one with a chance
    of 2^-48 at most, and of 2^-55 at 70 bits.
    """
    count = bits.shape[-1]
    weights = torch.arange(1, count + 1, device=bits.device)
    for _ in range(3):  # products wrap round
        weights = weights * _MULTIPLIER
        weights = weights ^ (weights >> 29)
    return (bits * (weights & (2 ** (62 - count.bit_length()) - 1))).sum(-1)


def first_equal(*keys: Tensor) -> Tensor:
    """For each entry along the last axis, the first one that equals it in all `keys`."""
    order = keys[0].argsort(stable=True)
    for key in keys[1:]:
        order = order.gather(-1, key.gather(-1, order).argsort(stable=True))
    ranked = torch.stack([key.gather(-1, order) for key in keys])
    places = torch.arange(order.shape[-1], device=order.device)
    starts = (places * (ranked != ranked.roll(1, -1)).any(0)).cummax(-1).values
    return torch.empty_like(order).scatter_(-1, order, order.gather(-1, starts))


def is_first(bits: Tensor, valid: Tensor) -> Tensor:
    """Which entries of [frames, list, message_bits] are `valid`, and repeat no valid one."""
    first = first_equal(fingerprints(bits).masked_fill(~valid, -1))
    return valid & (first == torch.arange(valid.shape[1], device=valid.device))


def to_front(kept: Tensor, room: int | None = None) -> Tensor:
    """The places of the entries that are `kept` (bool [frames, list]), and then of the others.

    At most `room` are returned. The tuned path, which can count for free, cuts off the others.
    """
    if use_kernels(kept):
        room = min(int(kept.sum(1).max()), kept.shape[1] if room is None else room)
    return (~kept).to(torch.uint8).argsort(stable=True)[:, :room]


def take(places: Tensor, *lists: Tensor) -> list[Tensor]:
    """The entries at `places` [frames, ...] of each of these [frames, list, ...]."""
    frames, length = lists[0].shape[:2]
    first = length * torch.arange(frames, device=places.device)
    rows = (places.flatten(1) + first[:, None]).flatten()
    chosen = (each.flatten(0, 1).index_select(0, rows) for each in lists)
    return [each.reshape(*places.shape, *each.shape[1:]) for each in chosen]


def by_frame(frame: Tensor, valid: Tensor, bits: Tensor, gains: Tensor, frames: int) -> Found:
    """Deal the `valid` ones of many words, each with its `frame`, out to the frames' lists."""
    counts = frame.new_zeros(frames).index_add_(0, frame, valid.long())
    order = frame.masked_fill(~valid, frames).argsort(stable=True)
    places = torch.arange(int(counts.max()), device=frame.device)
    index = order[((counts.cumsum(0) - counts)[:, None] + places).clamp_max(len(order) - 1)]
    return Found(bits[index], gains[index], places < counts[:, None])
