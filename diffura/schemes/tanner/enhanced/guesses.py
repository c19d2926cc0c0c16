"""Guesses at the messages in single slots, for the enhanced receiver to verify."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.slot_map import SlotMap
from diffura.inference.bilinear.separation import (
    Whitened,
    best_outputs,
    extract_sources,
    joint_fits,
)
from diffura.iteration.lists import compacted, take_entries
from diffura.kernels import use_kernels
from diffura.schemes.tanner.edges import at_edges, edges_of
from diffura.schemes.tanner.enhanced import copies
from diffura.schemes.tanner.enhanced.shortlists import ALL_SLOTS, Guesses, Hashes, searches

#: Taken from each slot's filters.
GUESSES = 6
#: The slots that the compiled path works on together, so that they fit the cache.
_SLOT_BLOCK = 64
_JOINT_STARTS = 3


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


def guess_messages(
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
    """The messages whose own pattern agrees with where they were seen, alone or with their copies.

    Returns bits [frames, entries, message_bits], and which entries are valid. If `flips` is None,
    no copies are sought.
    """
    bits = copies.message_of(guesses.signs > 0)
    valid = (slot_map.patterns(bits) == guesses.slot[..., None]).any(-1) & (guesses.slot >= 0)
    parts = [(bits, valid)]
    if flips is not None:
        highest, compiled = slot_map.degrees[-1], use_kernels(slots.samples)
        for block, among in searches(guesses, hashes, highest, compiled):
            found = copies.find_copies(slots, block, among, highest)
            parts.append(copies.mend(slots, block.signs, found, slot_map, flips))
    bits, valid = (torch.cat([each[part] for each in parts], 1) for part in range(2))
    return take_entries((bits, valid), compacted(valid))
