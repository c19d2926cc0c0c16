"""Where to look for a guess's other copies, at a cost that is about linear in the slots."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.bits import bits_to_int
from diffura.iteration.lists import take_entries

#: Up to this many slots, every guess is sought in all of them.
ALL_SLOTS = 128
#: In a longer frame only so many are, the strongest; the shortlists miss copies in heavy noise.
STRONGEST = 512
#: Orders in which the guesses are sorted, to find their look-alikes.
HASHES = 24
_CHANNEL_BITS, _SYMBOL_BITS = 8, 16  # of a hash
#: The guesses that the compiled path works on together: in a few slots, and in all of a long frame.
_BLOCK, _SMALL_BLOCK = 1024, 128


class Guesses(NamedTuple):
    """Messages that single slots seem to hold."""

    signs: Tensor  #: ±1 [frames, guesses, symbols]
    gains: Tensor  #: [frames, guesses, width]: the channel estimates (18) in those slots
    slot: Tensor  #: int64 [frames, guesses], with -1 for padding


class Hashes(NamedTuple):
    """What `look_alikes` sorts by: the signs of projections of a channel, then some symbols."""

    planes: Tensor  #: [width, HASHES, projections]
    symbols: Tensor  #: int64 [HASHES, symbols of a hash]

    @classmethod
    def draw(cls, symbols: int, like: Tensor, source: torch.Generator) -> "Hashes":
        """New ones, for channels as wide as the last axis of `like`."""
        shape = (like.shape[-1], HASHES, min(like.shape[-1], _CHANNEL_BITS))
        planes = torch.randn(shape, generator=source, device="cpu")
        chosen = torch.randint(symbols, (HASHES, _SYMBOL_BITS), generator=source, device="cpu")
        return cls(planes.to(like), chosen.to(like.device))


def searches(
    guesses: Guesses, hashes: Hashes | None, copies: int, compiled: bool
) -> list[tuple[Guesses, Tensor | None]]:
    """Blocks of guesses, each with the `shortlist` of slots to look in, or with None for all."""

    def blocks(count: int, size: int) -> list[slice]:
        return [slice(at, at + size) for at in range(0, count, size)] if compiled else [slice(None)]

    def cut(some: Guesses, block: slice) -> Guesses:
        return Guesses(*[each[:, block] for each in some])

    count = guesses.slot.shape[1]
    if hashes is None:
        return [(cut(guesses, block), None) for block in blocks(count, _BLOCK)]
    strength = guesses.gains.square().sum(-1).masked_fill(guesses.slot < 0, -1)
    strongest = take_entries(guesses, strength.topk(min(STRONGEST, count)).indices)
    planned: list[tuple[Guesses, Tensor | None]] = [
        (cut(strongest, block), None) for block in blocks(min(STRONGEST, count), _SMALL_BLOCK)
    ]
    alike = look_alikes(guesses, hashes)
    for block in blocks(count, _BLOCK):
        some = cut(guesses, block)
        planned.append((some, shortlist(some, alike[:, block], guesses, copies + 1)))
    return planned


def look_alikes(guesses: Guesses, hashes: Hashes) -> Tensor:
    """For each guess, the guesses that are next to it when sorted by each hash.

    Guesses at one message agree in most bits of a hash, up to a common sign, so they often meet.
    Returns int64 [frames, guesses, 2 HASHES].
    """
    projections = torch.einsum("fgw,whp->fghp", guesses.gains, hashes.planes)
    bits = torch.cat([projections > 0, (guesses.signs > 0)[..., hashes.symbols]], -1)
    keys = bits_to_int(bits ^ bits[..., :1]).masked_fill(guesses.slot[..., None] < 0, -1)
    order = keys.mT.argsort(stable=True)
    beside = [torch.empty_like(order).scatter_(-1, order, order.roll(by, -1)) for by in (1, -1)]
    return torch.cat(beside, 1).mT


def shortlist(some: Guesses, alike: Tensor, everyone: Guesses, size: int) -> Tensor:
    """Some guesses' own slots, then those of the look-alikes that agree best; -1 for none."""
    others, places = take_entries((everyone.signs, everyone.slot), alike)
    likeness = (others @ some.signs[..., None])[..., 0].abs()
    chosen = [some.slot[..., None]]
    for _ in range(size - 1):
        likeness = likeness.masked_fill((places == chosen[-1]) | (places < 0), -1)
        best, index = likeness.max(-1, keepdim=True)
        chosen.append(places.gather(-1, index).masked_fill(best < 0, -1))
    return torch.cat(chosen, -1)
