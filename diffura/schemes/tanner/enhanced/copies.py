"""Finding the other copies of a guessed message, and deciding its symbols from all of them.

A wrong bit changes a message's pattern, so the copies are found by their channel instead. Guesses
are [frames, guesses, ...], and `slots` holds the rows of all frames.
"""

import math

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.codes.slot_map import SlotMap
from diffura.inference.bilinear.separation import Whitened, sign
from diffura.iteration.lists import compacted, take_entries
from diffura.schemes.tanner.edges import at_edges, correlate, edges_of
from diffura.schemes.tanner.enhanced.shortlists import Guesses

_LOADING = 0.1
_COMBINING_ROUNDS = 3
#: A slot holds a copy if its `confidence` is above this: 2.5 standard deviations.
_COPY_SCORE = 6.25


def channel_filter(expected: Tensor, variances: Tensor, doubt: Tensor) -> Tensor:
    """The LMMSE filter for an `expected` channel, on a slot's principal axes: [..., width].

    It is loaded with the power `doubt` of the slots that `expected` came from, since their other
    messages leak into it.
    """
    return expected / (variances + _LOADING * doubt)


def confidence(sinr: Tensor, symbols: int) -> Tensor:
    """Twice the log-likelihood ratio that a filter's output holds a message at this SINR.

    For a weak message it is the squared z-score of their correlation. That cannot exceed `symbols`,
    whereas this grows with the SINR, so a short message can be as sure as a long one.
    """
    return (symbols - 1) * sinr.log1p()


def find_copies(slots: Whitened, guesses: Guesses, among: Tensor | None, copies: int) -> Tensor:
    """The slots that show each guess, the clearest first: [frames, guesses, copies], -1 for none.

    They are sought `among` a `shortlist`, or else in all slots.
    """
    (frames, count, symbols), width = guesses.signs.shape, guesses.gains.shape[-1]
    length = len(slots.samples) // frames
    if among is None:  # [frames, guesses, slots, width], with the slots adjacent in memory

        def by_slot(rows: Tensor) -> Tensor:
            return rows.unflatten(0, (frames, length)).permute(0, 2, 3, 1).contiguous()

        def times(left: Tensor, rows: Tensor) -> Tensor:
            return (left @ by_slot(rows).flatten(2)).unflatten(2, (width, length)).mT

        own = times(guesses.signs / symbols, slots.white * slots.variances.sqrt())
        expected = times(guesses.gains, slots.axes)
        variances, powers = by_slot(slots.variances).mT, by_slot(slots.powers).mT
    else:
        edges, shape = edges_of(among, length), (frames, count, -1, width)
        own = correlate(slots.samples, guesses.signs.flatten(0, 1), edges)
        both = torch.stack([own, guesses.gains.flatten(0, 1)[:, None].expand_as(own)], 2)
        own, expected = (
            each.reshape(shape) for each in (both @ at_edges(slots.axes, edges)).unbind(2)
        )
        variances = at_edges(slots.variances, edges).view(shape)
        powers = at_edges(slots.powers, edges).view(shape)
    doubt = slots.variances.mean(-1).view(frames, length).gather(1, guesses.slot.clamp_min(0))
    weights = channel_filter(expected, variances, doubt[..., None, None])
    match = (own * weights).sum(-1) * ((weights.square() * powers).sum(-1) + 1e-30).rsqrt()
    match, where = match.topk(copies)
    where = where if among is None else among.gather(-1, where)
    least = math.sqrt(1 - math.exp(-_COPY_SCORE / (symbols - 1)))  # `confidence`, as a correlation
    return where.masked_fill((match <= least) | (guesses.slot[..., None] < 0), -1)


def combine_copies(slots: Whitened, signs: Tensor, copies: Tensor) -> Tensor:
    """Decide `signs` from the slots `copies`; returns soft symbols [frames, guesses, symbols]."""
    shape, symbols = signs.shape, signs.shape[-1]
    edges, signs = edges_of(copies, len(slots.white) // len(signs)), signs.flatten(0, 1)
    white = at_edges(slots.white, edges).mT.contiguous()  # [guesses, copies, width, symbols]
    leverage = white.square().sum(2) / symbols
    for _ in range(_COMBINING_ROUNDS):
        # Each slot's least-squares estimate, without the pull of the symbol's own last decision.
        filters = signs[:, None, None] @ white.mT / symbols
        estimates = (filters @ white)[:, :, 0] - leverage * signs[:, None]
        weights = (edges >= 0)[..., None] / (1 - filters.square().sum(-1)).clamp_min(0.01)
        soft = (weights * estimates).sum(1)
        signs = sign(soft)
    return soft.view(shape)


def flipped(soft: Tensor, count: int) -> Tensor:
    """[..., symbols] -> whether each symbol is 1, for each choice of the `count` least sure ones.

    The result is bool [..., 2**count, symbols], and starts with no flip.
    """
    count = min(count, soft.shape[-1])
    unsure = soft.abs().topk(count, largest=False).indices
    choices = int_to_bits(torch.arange(2**count, device=soft.device), count) > 0
    shape = (*soft.shape[:-1], 2**count, -1)
    flips = choices.new_zeros(*shape[:-1], soft.shape[-1])
    flips = flips.scatter(-1, unsure[..., None, :].expand(shape), choices.expand(shape))
    return (soft >= 0)[..., None, :] ^ flips


def message_of(positive: Tensor) -> Tensor:
    """bool [..., symbols] -> the bits [..., message_bits], given that the reference symbol is 1."""
    return positive[..., :-1] == positive[..., -1:]


def mend(
    slots: Whitened, signs: Tensor, copies: Tensor, slot_map: SlotMap, flips: int
) -> tuple[Tensor, Tensor]:
    """Combine each guess's copies, and flip unsure symbols until its pattern names those slots.

    Returns the bits [frames, entries, message_bits], and whether each entry got there.
    """
    enough = (copies >= 0).sum(-1) >= max(2, slot_map.degrees[0])
    enough = enough & ~_names(slot_map.patterns(message_of(signs > 0)), copies)  # no need to mend
    signs, copies, enough = take_entries((signs, copies, enough), compacted(enough))
    variants = message_of(flipped(combine_copies(slots, signs, copies), flips))
    named = _names(slot_map.patterns(variants), copies[:, :, None])
    first = named.to(torch.uint8).argmax(-1)
    return variants.take_along_dim(first[..., None, None], 2)[:, :, 0], enough & named.any(-1)


def _names(patterns: Tensor, copies: Tensor) -> Tensor:
    """Whether each pattern, of degree d, consists of the d clearest `copies`."""
    clearest = torch.where(patterns.flip(-1) < 0, -1, copies)
    return (clearest.sort().values == patterns).all(-1)
