"""Belief propagation for Y = AX + W, with a message from each term to each segment of rows.

A term tells a segment what its other segments and its code know of its symbols. That message has
rank one, so all rows are scored by matrix products. Rows are [frames, segments, rows, length], and
what belongs to the terms is [frames, segments, terms, rows or length].

The users outside the terms are noise of unknown power. Each row's power is estimated with and
without a term, so a term's evidence does not depend on whether it is believed at present.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffura.inference.bilinear.adder import adder_llrs
from diffura.inference.bilinear.bigamp import LLR_SCALE
from diffura.inference.power import power

#: Of the Onsager terms for uncertain patterns, in the rows and in the symbols.
ROW_ONSAGER, SYMBOL_ONSAGER = 0.9, 0.55
LEAST_SPREAD = 0.03  #: of a row's number of users: even sure terms may be wrong
_SLOTS = 8  # terms in a row that exact detection takes; any others stay Gaussian


class Messages(NamedTuple):
    """What the terms have sent."""

    mean: Tensor  #: complex [..., terms, rows]: of the pattern, times the chance of being present
    weight: Tensor  #: [..., terms, rows]: the chance of being present in that row
    symbols: Tensor  #: complex [..., terms, length]: their mean, without this segment


class Rows(NamedTuple):
    """What the terms leave. All but the first three are [..., 1, rows]."""

    residual: Tensor  #: complex [..., rows, length]
    known: Tensor  #: [..., terms, 1]: the mean power of the symbols that a term has sent
    own: Tensor  #: [..., terms, rows]: the variance that each term leaves
    energy: Tensor  #: the residual's mean power
    expected: Tensor  #: its prior mean
    spread: Tensor  #: its prior variance
    noise: float

    @classmethod
    def left(
        cls,
        y: Tensor,
        noise: float,
        sent: Messages,
        load: Tensor,
        least_spread: float = LEAST_SPREAD,
    ) -> Self:
        """Subtract the messages. Each row expects `load` more users, [frames, 1, 1, 1]."""
        residual = y - sent.mean.mT @ sent.symbols
        known = power(sent.symbols).mean(-1, keepdim=True)
        own = sent.weight - power(sent.mean) * known
        spread = load + least_spread + (sent.weight * (1 - sent.weight)).sum(-2, keepdim=True)
        energy, expected = power(residual).mean(-1)[..., None, :], own.sum(-2, keepdim=True)
        return cls(residual, known, own, energy, noise + load + expected, spread, noise)

    def trust(self) -> Tensor:
        """The weight of a row's own energy in the estimate of its power."""
        return self.spread / (self.spread + self.expected.square() / self.residual.shape[-1])

    def with_one_more(self, energy: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """The variance beside one more user, and what the row costs without that user.

        The cost is minus a log-likelihood, less the prior cost of the variance with the user.
        """
        trust = self.trust()
        level = expected + trust * (energy - expected)
        without, beside = level.clamp_min(self.noise), (level - trust).clamp_min(self.noise)
        prior = (without - beside) * (without + beside - 2 * expected) / (2 * self.spread)
        return beside, self.residual.shape[-1] * (without.log() + energy / without) + prior


class Heard(NamedTuple):
    """What each segment says of each term."""

    pattern: Tensor  #: complex [..., terms, rows]: the mean, if the term is present
    activity: Tensor  #: [..., terms, rows]: the chance of each row, likewise
    llr: Tensor  #: complex [..., terms, length]: of the symbols
    #: [..., terms, 1]: add the log of the mean, over codewords x, of exp(Σ llr · x's signs / 2)
    evidence: Tensor
    precision: Tensor  #: [..., terms, rows]: of the row, beside the term's known part


def listen(
    rows: Rows,
    sent: Messages,
    bonus: Tensor,
    temperature: Tensor | float,
    gain: Tensor | float,
    exact: bool,
    onsager_weight: float = SYMBOL_ONSAGER,
) -> Heard:
    """Take each term out of the rows, score all its digits, and hear its symbols.

    The digits' scores are divided by `temperature`. A row's `bonus` [..., terms, rows] sways the
    choice, but not the evidence. `gain` multiplies the symbols' LLRs.
    """
    residual, known, length = rows.residual, rows.known, rows.residual.shape[-1]
    match = sent.symbols.conj() @ residual.mT
    taken = sent.mean * (length * known)
    energy = rows.energy + (sent.mean.conj() * (2 * match + taken)).real / length
    beside, cost = rows.with_one_more(energy, rows.expected - rows.own)
    variance = beside + (1 - known)
    precision, match = variance.reciprocal(), match + taken
    halves = [part * precision * (LLR_SCALE / 2 / temperature) for part in (match.real, match.imag)]
    real, imaginary = (half.tanh() for half in halves)
    labels = (
        halves[0].abs() + halves[1].abs() - ((1 + real.abs()) * (1 + imaginary.abs()) / 4).log()
    )
    fit = cost - length * (variance.log() + (energy + known) * precision)
    scores = labels + (fit + bonus) / temperature
    activity = scores.softmax(-1)
    total = scores.amax(-1, keepdim=True) - activity.amax(-1, keepdim=True).log()
    evidence = temperature * total - _sum(activity * bonus) - math.log(4 * activity.shape[-1])
    real, imaginary = (part * activity * 0.5**0.5 for part in (real, imaginary))
    pattern, strength = torch.complex(real, imaginary), real.square() + imaginary.square()

    weights = torch.complex(real / beside, -imaginary / beside)
    onsager = onsager_weight * _sum((activity - strength) * energy * precision / beside)
    field = weights @ residual + (_sum(weights * sent.mean) - onsager) * sent.symbols
    if exact:
        field = field + _exact_less_gaussian(rows, sent, pattern, activity)
    field, sharpness = gain * field, gain * _sum(strength / beside)
    # The Bethe free energy: the segment and the code both count the messages between them.
    widening = 1 + (1 - known) * sharpness
    both = _sum((field.conj() * (2 * sent.symbols + (1 - known) * field)).real)
    both = (both - sharpness * length * known) / widening + length * (sharpness - widening.log())
    return Heard(pattern, activity, LLR_SCALE * field, evidence - both, precision)


def onsager_term(rows: Rows, heard: Heard, presence: Tensor, weight: float = ROW_ONSAGER) -> Tensor:
    """The part of the residual that the patterns will have fitted, to be added back to Y."""
    variance = presence * (heard.activity - presence * power(heard.pattern))
    return weight * (variance * rows.known * heard.precision).sum(-2)[..., None] * rows.residual


def _exact_less_gaussian(rows: Rows, sent: Messages, pattern: Tensor, activity: Tensor) -> Tensor:
    """What exact detection in each term's likeliest row adds to the field on its symbols.

    A product of two QPSK symbols, times 1 - i, is ±1 on each axis.
    """
    top = activity.argmax(-1, keepdim=True)
    weight = sent.weight.gather(-1, top)
    claims = torch.zeros_like(activity).scatter(-1, top, 1 + weight)
    claim, slots = claims.topk(min(_SLOTS, claims.shape[-2]), -2)
    inside = torch.zeros_like(activity).scatter(-2, slots, (claim > 0).to(activity))
    discrete = (rows.own * inside).sum(-2, keepdim=True)
    level = rows.expected + rows.trust() * (rows.energy - rows.expected)
    gaussian = (level - discrete).clamp_min(rows.noise)
    mean, residual = sent.mean.gather(-1, top) * (1 - 1j) * sent.symbols, rows.residual * (1 - 1j)
    y = residual + (sent.mean * inside * (1 - 1j)).mT @ sent.symbols
    y, axes = (torch.view_as_real(part).flatten(-2) for part in (y, mean))
    llr = adder_llrs(y, gaussian[..., 0, :], slots.where(claim > 0, -1).mT, axes, weight[..., 0])
    cavity = residual.gather(-2, top.expand_as(mean)) + mean
    linear = cavity * (2 / (gaussian + discrete - rows.own).gather(-1, top))
    surplus = torch.view_as_complex(llr.unflatten(-1, (-1, 2)).contiguous()) - linear
    return surplus * ((pattern.gather(-1, top) * inside.gather(-1, top)).conj() * (0.25 + 0.25j))


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)
