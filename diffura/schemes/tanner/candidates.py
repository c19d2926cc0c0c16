"""Guesses at the words in some slots, for the enhanced receiver to verify."""

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.inference.separation import Whitened, fit_sources, sign

#: Filters that agree more than this have found the same word.
_SAME_FILTER = 0.9
_JOINT_ITERATIONS = 4
_LOADING = 0.1
_COMBINING_ROUNDS = 3
#: A slot holds a copy if its score is this many standard deviations above chance.
_COPY_SCORE = 2.5


def agreement(own: Tensor, expected: Tensor, variances: Tensor, doubt: Tensor) -> Tensor:
    """The correlation of a word with the output of a filter for its `expected` channel.

    `own` is the word's channel estimate (18) in this slot. Both are [..., width] on the slot's
    principal axes, which have these `variances`. The filter is the LMMSE one, loaded with the power
    `doubt` of the slots that `expected` came from, since their other words leak into it.
    """
    weights = expected / (variances + _LOADING * doubt)
    spread = (weights.square() * variances).sum(-1)
    return (own * weights).sum(-1) * (spread + 1e-30).rsqrt()


def best_outputs(white: Tensor, filters: Tensor, count: int) -> Tensor:
    """The signs from the `count` distinct filters of each slot whose output is most nearly ±1.

    [slots, symbols, width] and [slots, starts, width] -> [slots, count, symbols].
    """
    outputs = filters @ white.mT
    quality = outputs.abs().mean(-1)
    beaten = ((filters @ filters.mT).abs() > _SAME_FILTER) & (quality[..., None] < quality[:, None])
    best = quality.masked_fill(beaten.any(-1), 0).topk(min(count, quality.shape[1])).indices
    return sign(outputs.take_along_dim(best[..., None], 1))


def joint_fits(samples: Tensor, seeds: Tensor, directions: Tensor) -> Tensor:
    """Fit 2, 3, ... words jointly to each slot; return the words of each size's best fit.

    Each fit grows from one of `seeds` [slots, starts, symbols]. A further word starts from the
    residual's signs along one of `directions` [sizes, slots, starts, width].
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


def combine_copies(
    slots: Whitened, signs: Tensor, source: Tensor, copies: int
) -> tuple[Tensor, Tensor]:
    """Find where else each guess is sent, and decide its symbols from all these slots.

    A wrong bit changes a word's pattern, so the copies are found by their channel instead.
    `signs` [guesses, symbols] came from the slots `source` [guesses]. Returns the soft symbols,
    and the slots that hold a copy as int64 [guesses, copies], with -1 for none.
    """
    count, symbols = slots.white.shape[:2]
    everywhere = signs @ slots.samples / symbols  # [slots, guesses, width]
    expected = everywhere[source, torch.arange(len(source), device=source.device)]
    doubt = slots.variances.mean(-1)[source]
    match = agreement(everywhere @ slots.axes, expected @ slots.axes, slots.variances, doubt)
    score = symbols**0.5 * match.T
    score, where = score.topk(min(copies, count))
    holds = score > _COPY_SCORE
    leverage = (slots.white.square().sum(-1) / symbols)[where]  # [guesses, copies, symbols]
    white = slots.white.mT.contiguous().index_select(0, where.flatten()).unflatten(0, where.shape)
    for _ in range(_COMBINING_ROUNDS):
        # Each slot's least-squares estimate, without the pull of the symbol's own last decision.
        filters = signs[:, None, None] @ white.mT / symbols
        estimates = (filters @ white)[:, :, 0] - leverage * signs[:, None]
        weights = holds[..., None] / (1 - filters.square().sum(-1)).clamp_min(0.01)
        soft = (weights * estimates).sum(1)
        signs = sign(soft)
    return soft, where.masked_fill(~holds, -1)


def flipped(soft: Tensor, count: int) -> Tensor:
    """[guesses, symbols] -> the signs with each choice of the `count` least sure ones flipped.

    The result is [guesses, 2**count, symbols], and starts with no flip.
    """
    count = min(count, soft.shape[1])
    unsure = soft.abs().topk(count, largest=False).indices
    choices = int_to_bits(torch.arange(2**count, device=soft.device), count).to(soft.dtype)
    flips = choices @ torch.nn.functional.one_hot(unsure, soft.shape[1]).to(soft.dtype)
    return sign(soft)[:, None] * (1 - 2 * flips)
