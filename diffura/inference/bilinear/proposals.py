"""Patterns that may be present in a residual: a beam search for rows that are correlated."""

import torch
from torch import Tensor

from diffura.inference.bilinear.segment_bp import Rows
from diffura.inference.power import power
from diffura.iteration.lists import take_entries

BEAM = 400


def propose(rows: Rows, count: int, source: torch.Generator) -> tuple[Tensor, Tensor]:
    """Up to `count` patterns, the likeliest first, and each segment's field on their symbols.

    Both are complex [frames, segments, patterns, rows or length], and right up to a power of i. A
    pattern's score is its likelihood for Gaussian symbols. The order of the segments is random, and
    Gumbel noise on the scores makes each call a new sample.
    """
    frames, segments, width, length = rows.residual.shape
    beside, cost = rows.with_one_more(rows.energy, rows.expected)
    fits, precisions = cost - length * (beside.log() + rows.energy / beside), 1 / beside
    fields = rows.residual * precisions.mT
    field = fields.new_zeros(frames, 1, length)  # of each pattern so far
    fit = precision = fits.new_zeros(frames, 1, 1)
    patterns = fields.new_zeros(frames, 1, segments * width)
    order = torch.randperm(segments, generator=source, device="cpu").tolist()
    for segment in order:
        new = fields[:, segment]
        match = field.conj() @ new.mT
        along = torch.maximum(match.real.abs(), match.imag.abs())
        energy = power(field).sum(-1, keepdim=True) + power(new).sum(-1)[:, None] + 2 * along
        fit, precision = fit + fits[:, segment], precision + precisions[:, segment]
        scores = (energy / (1 + precision) - length * precision.log1p() + fit).flatten(1)
        luck = torch.rand(scores.shape[1], generator=source, device="cpu").to(scores)
        kept = min(count if segment == order[-1] else BEAM, scores.shape[1])
        best = (scores - (-luck.log()).log()).topk(kept).indices
        match, fit, precision = (
            take_entries(each.flatten(1)[..., None], best) for each in (match, fit, precision)
        )
        axes = torch.view_as_real(match * (1 + 1j))
        turn = torch.view_as_complex(torch.full_like(axes, 0.5).copysign(axes)) * (1 - 1j)
        field = take_entries(field, best // width) + turn.conj() * take_entries(new, best % width)
        place = segment * width + best[..., None] % width
        patterns = take_entries(patterns, best // width).scatter(-1, place, turn)
    patterns = (patterns * (0.5**0.5 * (1 + 1j))).unflatten(-1, (segments, width)).transpose(1, 2)
    return patterns, patterns.conj() @ fields
