"""From a pool of soft terms to a list: list decoding, the checks, and posterior rank."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.bits import same_messages
from diffura.codes.list_decoding import rival_words
from diffura.inference.bilinear.bigamp import LLR_SCALE
from diffura.inference.bilinear.edge_bp import Interference, on_edges
from diffura.inference.bilinear.pool import Pool
from diffura.inference.power import power
from diffura.iteration.lists import first_copies, take_entries
from diffura.kernels import use_kernels
from diffura.schemes.skp.encoder import SKPEncoder

PINS = 15  #: rival codewords of each term; with the best one they fill whole vectors of the kernel
RIVAL_PATTERNS = 6  #: for each codeword: the likeliest changes of one digit


def score_messages(
    encoder: SKPEncoder, pool: Pool, rest: Interference, wrap: int | None, pins: int = PINS
) -> tuple[Tensor, Tensor]:
    """Each term's messages [..., terms, list, message_bits], and their log-likelihood ratios.

    A ratio is against "no user here", given all other terms. It is -inf for a repeat, a failed
    CRC, a pattern that no message gives, or an empty place in the pool.
    """
    rows, (mean, weight) = pool.edges.rows, pool.sent
    variance = rest.variance + rest.unfound[..., None]
    precision = 1 / (on_edges(variance, rows) - weight[..., None] + power(mean))
    cavity = (on_edges(rest.residual, rows) + mean) * precision
    heard = LLR_SCALE * pool.edges.mean().conj()[..., None] * cavity
    codewords = _codewords(encoder, heard, wrap, pins)
    symbols = encoder.symbols(codewords).conj()  # [..., terms, codewords, length]
    match = symbols.flatten(-3, -2) @ (rest.residual / variance).mT
    own = symbols @ cavity.mT
    match = match.unflatten(-2, own.shape[-3:-1]).scatter(
        -1, rows[..., None, :].expand_as(own), own
    )
    cost = (1 / variance).sum(-1)[..., None, :].expand(*rows.shape[:-1], -1)
    cost = cost.scatter(-1, rows, precision.sum(-1))[..., None, :].expand_as(match)
    digits, scores = _patterns(encoder.index.digit_scores(LLR_SCALE * match, cost))

    head, in_image = encoder.index.invert(digits)  # [..., terms, codewords, patterns, ...]
    checked = (
        encoder.crc.syndrome(head) == encoder.crc.syndrome(codewords, encoder.index.bits)[..., None]
    )
    repeated = same_messages(codewords, codewords).tril(-1).any(-1)
    valid = in_image & checked & (pool.present()[..., None] & ~repeated)[..., None]
    bits = torch.cat([head, codewords[..., None, :].expand(*head.shape[:-1], -1)], -1)
    scores = scores.where(valid, -torch.inf)
    return bits[..., : encoder.message_bits].flatten(-3, -2), scores.flatten(-2)


def _codewords(encoder: SKPEncoder, heard: Tensor, wrap: int | None, pins: int) -> Tensor:
    """Information bits [..., codewords, code.length], from each edge's LLRs [..., edges, length].

    One wrong row can mislead the code, so the codeword is also decoded without each segment.
    """
    segments = heard.unflatten(-2, (encoder.index.segments, -1)).sum(-2)
    coded = torch.view_as_real(segments[..., encoder.references :])
    total = coded.sum(-3)
    without = encoder.code.decode(total.unsqueeze(-3) - coded, wrap).information < 0
    return torch.cat([rival_words(encoder.code, total, pins, wrap), without.long()], -2)


def _patterns(digit_scores: Tensor) -> tuple[Tensor, Tensor]:
    """[..., segments, radix] -> the likeliest digits [..., patterns, segments] and their scores."""
    segments, radix = digit_scores.shape[-2:]
    top, best = digit_scores.max(-1, keepdim=True)
    changes = (digit_scores - top).scatter(-1, best, -torch.inf).flatten(-2)
    change, where = changes.topk(min(RIVAL_PATTERNS, radix - 1))
    rivals = best.mT.expand(*where.shape, segments)
    rivals = rivals.scatter(-1, where[..., None] // radix, where[..., None] % radix)
    return torch.cat([best.mT, rivals], -2), top.sum(-2) + pad(change, (1, 0))


def rank_messages(bits: Tensor, scores: Tensor, unfound: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The places of all terms' messages [frames, n], the likeliest first, and their posteriors.

    `scores` is [frames, terms, list], and `unfound` is [frames, 1]. A repeat has the posterior
    zero. Last come the log-odds, which still rank the messages that are nearly sure.
    """
    weights = pad(scores + unfound.log()[..., None] - bits.shape[-1] * math.log(2), (0, 1))
    chances = weights.log_softmax(-1)  # the last is that of no user
    best = chances.argmax(-1, keepdim=True)
    rivals = chances.scatter(-1, best, -torch.inf).logsumexp(-1, keepdim=True).clamp_min(-1e9)
    odds = chances - (-chances.exp()).log1p().scatter(-1, best, rivals)
    chances, order = chances[..., :-1].flatten(1).sort(descending=True, stable=True)
    valid = chances.isfinite()  # most fail the checks, and a CPU does not compare those
    count = max(int(valid.sum(1).max()), 1) if use_kernels(scores) else order.shape[1]
    first = first_copies(take_entries(bits.flatten(1, 2), order[:, :count]), valid[:, :count])
    first = pad(first, (0, order.shape[1] - count))
    return order, chances.exp() * first, odds[..., :-1].flatten(1).gather(1, order)
