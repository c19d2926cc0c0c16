"""Guesses at the words in single slots, for the enhanced receiver to verify."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.bilinear.separation import Whitened, extract_sources, fit_sources, sign
from diffura.kernels import use_kernels
from diffura.schemes.tanner import copies
from diffura.schemes.tanner.edges import at_edges, edges_of
from diffura.schemes.tanner.lists import take, to_front
from diffura.schemes.tanner.shortlists import ALL_SLOTS, Guesses, Hashes, searches
from diffura.schemes.tanner.slot_map import SlotMap

#: Taken from each slot's filters.
GUESSES = 6
#: The slots that the tuned path works on together, so that they fit the cache.
_SLOT_BLOCK = 64
_JOINT_STARTS = 3
#: Filters that agree more than this have found the same word.
_SAME_FILTER = 0.9
_JOINT_ITERATIONS = 4


class Draws(NamedTuple):
    """The random numbers of one step. All slots and frames share them."""

    starts: Tensor  #: [starts, width] of the filters
    directions: Tensor  #: [order - 1, starts, width] of the joint fits
    hashes: Hashes | None  #: for frames that are too long to look in every slot

    @classmethod
    def new(cls, slots: Tensor, starts: int, order: int, source: torch.Generator) -> "Draws":
        """For `slots` [frames, slots, symbols, width]."""
        _, length, symbols, width = slots.shape
        shapes = (starts, width), (order - 1, min(starts, _JOINT_STARTS), width)
        first, second = (torch.randn(each, generator=source, device="cpu") for each in shapes)
        hashes = Hashes.draw(symbols, slots, source) if length > ALL_SLOTS else None
        return cls(first.to(slots), second.to(slots), hashes)


def guess_words(
    slots: Whitened,
    searched: Tensor,
    jointly: Tensor | None,
    draws: Draws,
    sharpness: Tensor,
    correction: Tensor,
) -> tuple[Guesses, Tensor]:
    """Guesses for the slots `searched` [frames, busy], and the outputs of their filters.

    The frames marked in `jointly` also get those of `joint_fits`.
    """
    rows = edges_of(searched[..., None], len(slots.samples) // len(searched))[:, 0]
    parts = []
    for block in rows.split(_SLOT_BLOCK) if use_kernels(slots.samples) else [rows]:
        samples, signal = at_edges(slots.samples, block), at_edges(slots.signal, block)
        white = at_edges(slots.white, block) * signal
        filters = extract_sources(white, draws.starts * signal, sharpness, correction)
        output = filters @ white.mT
        found = best_outputs(output.detach(), filters.detach(), GUESSES)
        if jointly is not None:
            joint = joint_fits(samples, found[:, :_JOINT_STARTS], draws.directions)
            found = torch.cat([found, joint], 1)
        parts.append((found, found @ samples / found.shape[-1], output))
    signs, gains, outputs = (
        torch.cat([each[part] for each in parts]).unflatten(0, searched.shape) for part in range(3)
    )
    slot = searched[..., None].expand(signs.shape[:3])
    if jointly is not None:
        joint = torch.arange(signs.shape[2], device=slot.device) >= min(GUESSES, len(draws.starts))
        slot = slot.masked_fill(joint & ~jointly[:, None, None], -1)
    return Guesses(signs.flatten(1, 2), gains.flatten(1, 2), slot.flatten(1)), outputs


def plausible(
    slots: Whitened, guesses: Guesses, slot_map: SlotMap, flips: int | None, hashes: Hashes | None
) -> tuple[Tensor, Tensor]:
    """The words whose own pattern agrees with where they were seen, alone or with their copies.

    Returns bits [frames, entries, message_bits], and which entries are valid. If `flips` is None,
    no copies are sought.
    """
    bits = copies.message_of(guesses.signs > 0)
    valid = (slot_map.patterns(bits) == guesses.slot[..., None]).any(-1) & (guesses.slot >= 0)
    parts = [(bits, valid)]
    if flips is not None:
        highest, tuned = slot_map.degrees[-1], use_kernels(slots.samples)
        for block, among in searches(guesses, hashes, highest, tuned):
            found = copies.find_copies(slots, block, among, highest)
            parts.append(copies.mend(slots, block.signs, found, slot_map, flips))
    bits, valid = (torch.cat([each[part] for each in parts], 1) for part in range(2))
    bits, valid = take(to_front(valid), bits, valid)
    return bits, valid


def best_outputs(outputs: Tensor, filters: Tensor, count: int) -> Tensor:
    """The signs from the `count` distinct filters of each slot whose output is most nearly ±1.

    [slots, starts, symbols] and [slots, starts, width] -> [slots, count, symbols].
    """
    quality = outputs.abs().mean(-1)
    beaten = ((filters @ filters.mT).abs() > _SAME_FILTER) & (quality[..., None] < quality[:, None])
    best = quality.masked_fill(beaten.any(-1), 0).topk(min(count, quality.shape[1])).indices
    return sign(outputs.take_along_dim(best[..., None], 1))


def joint_fits(samples: Tensor, seeds: Tensor, directions: Tensor) -> Tensor:
    """Fit 2, 3, ... words jointly to each slot; return the words of each size's best fit.

    Each fit grows from one of `seeds` [slots, starts, symbols]. A further word starts from the
    residual's signs along one of `directions` [sizes, starts, width].
    """
    samples, signs, fits = samples[:, None], seeds[:, :, None], [seeds[:, :0]]
    _, rest = fit_sources(samples, signs, 0)
    for direction in directions:
        leaning = rest.mT @ (rest @ direction[..., None])  # towards the strongest direction left
        signs = torch.cat([signs, sign(rest @ leaning).mT], 2)
        signs, rest = fit_sources(samples, signs, _JOINT_ITERATIONS)
        best = rest.square().sum((2, 3)).argmin(1)
        fits.append(signs.take_along_dim(best[:, None, None, None], 1)[:, 0])
    return torch.cat(fits, 1)
