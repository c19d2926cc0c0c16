"""From a pool of soft terms to a list: list decoding, the checks, and posterior rank."""

import math

import torch
from torch import Tensor

from diffura.codes.list_decoding import rival_words
from diffura.inference.bigamp import LLR_SCALE
from diffura.inference.bilinear_bp import Interference
from diffura.inference.denoisers import power
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.pool import Pool

PINS = 15  #: rival codewords of each term; with the best word they fill one vector of the kernel
RIVAL_PATTERNS = 6  #: for each codeword: the likeliest changes of one digit


def score_messages(
    encoder: SKPEncoder, pool: Pool, rest: Interference, wrap: int | None
) -> tuple[Tensor, Tensor]:
    """Each term's likely messages [terms, list, message_bits], and their log-likelihood ratios.

    A ratio is against "no user here", given all other terms. It is -inf for a repeat, a failed
    CRC, or a pattern that no message gives.
    """
    rows, (mean, weight) = pool.edges.rows, pool.sent
    variance = rest.variance + rest.unfound[:, None]
    precision = 1 / (variance[rows] - weight[..., None] + power(mean))
    cavity = (rest.residual[rows] + mean) * precision
    words = _codewords(encoder, LLR_SCALE * pool.edges.mean().conj()[..., None] * cavity, wrap)
    symbols = encoder.symbols(words).conj()  # [terms, words, length]
    on_edges = rows[:, None].expand(-1, words.shape[1], -1)
    match = (symbols @ (rest.residual / variance).T).scatter(-1, on_edges, symbols @ cavity.mT)
    cost = (1 / variance).sum(-1).expand(len(rows), -1).scatter(-1, rows, precision.sum(-1))
    digit_scores = encoder.index.digit_scores(LLR_SCALE * match, cost[:, None].expand_as(match))
    digits, scores = _patterns(digit_scores)  # [terms, words, patterns, ...]

    head, in_image = encoder.index.invert(digits)
    tail_syndrome = encoder.crc.syndrome(words, encoder.index.bits)
    signs = 1 - 2 * words.to(scores)
    repeated = (signs @ signs.mT == words.shape[-1]).tril(-1).any(-1)
    valid = (
        in_image & (encoder.crc.syndrome(head) == tail_syndrome[..., None]) & ~repeated[..., None]
    )
    bits = torch.cat([head, words[:, :, None].expand(*head.shape[:-1], -1)], -1)
    return bits[..., : encoder.message_bits].flatten(1, 2), scores.where(valid, -torch.inf).flatten(
        1
    )


def _codewords(encoder: SKPEncoder, heard: Tensor, wrap: int | None) -> Tensor:
    """Information bits [terms, words, code.length], from each edge's LLRs [terms, edges, length].

    One wrong row can mislead the code, so the word is also decoded without each segment.
    """
    segments = heard.unflatten(1, (encoder.index.segments, -1)).sum(2)
    coded = torch.view_as_real(segments[..., encoder.references :])
    total = coded.sum(1)
    without = encoder.code.decode(total[:, None] - coded, wrap).information < 0
    return torch.cat([rival_words(encoder.code, total, PINS, wrap), without.long()], 1)


def _patterns(digit_scores: Tensor) -> tuple[Tensor, Tensor]:
    """[..., segments, radix] -> the likeliest digits [..., patterns, segments] and their scores."""
    segments, radix = digit_scores.shape[-2:]
    top, best = digit_scores.max(-1, keepdim=True)
    changes = (digit_scores - top).scatter(-1, best, -torch.inf).flatten(-2)
    change, where = changes.topk(min(RIVAL_PATTERNS, radix - 1))
    rivals = best.mT.expand(*where.shape, segments)
    rivals = rivals.scatter(-1, where[..., None] // radix, where[..., None] % radix)
    return torch.cat([best.mT, rivals], -2), top.sum(-2) + torch.nn.functional.pad(change, (1, 0))


def rank_messages(bits: Tensor, scores: Tensor, unfound: float, users: int, least: float) -> Tensor:
    """At most `users` distinct messages whose posterior exceeds `least`, the likeliest first."""
    log_odds = scores + math.log(unfound) - bits.shape[-1] * math.log(2)
    posterior = torch.nn.functional.pad(log_odds, (0, 1)).log_softmax(-1)[:, :-1].flatten()
    order = posterior.argsort(descending=True, stable=True)
    likely = bits.flatten(0, 1)[order[posterior[order].exp() > least]]
    distinct = {message.cpu().numpy().tobytes(): row for row, message in enumerate(likely)}
    return likely[list(distinct.values())[:users]]
