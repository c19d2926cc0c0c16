"""Belief propagation for Y = AX + W over a pool of candidate terms, with a message on each edge.

AMP corrects for a term's own contribution to first order, which is poor when a column of A has
only a few non-zeros. Here each term keeps what it sent to the likeliest rows of each segment, its
edges, and takes exactly that back out. A term may be spurious, so it is weighted by its
probability of being present, and the users not yet found count as noise in each row.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffura.inference.bilinear.bigamp import (
    LLR_SCALE,
    pattern_posterior,
    qpsk_log_partition,
    qpsk_mean,
)
from diffura.inference.power import power

EDGES_A_SEGMENT = 2


class Edges(NamedTuple):
    """The likeliest rows of each term's pattern, given that the term is present."""

    rows: Tensor  #: int64 [..., terms, edges]
    llr: Tensor  #: complex [..., terms, edges]: of the pattern's symbol, if it is in this row
    activity: Tensor  #: [..., terms, edges]: the probability that it is

    @classmethod
    def strongest(cls, llr: Tensor, activity: Tensor, segments: int) -> Self:
        """Pick them from the LLRs and probabilities of all rows, [..., terms, rows]."""
        width = llr.shape[-1] // segments
        top, positions = activity.unflatten(-1, (segments, width)).topk(min(EDGES_A_SEGMENT, width))
        rows = (positions + width * torch.arange(segments, device=llr.device)[:, None]).flatten(-2)
        return cls(rows, llr.gather(-1, rows), top.flatten(-2))

    def mean(self) -> Tensor:
        """The pattern's mean on each edge, complex [..., terms, edges]."""
        return self.activity * qpsk_mean(self.llr)

    def divergence(self, segments: int, rows: int) -> Tensor:
        """The pattern's Kullback-Leibler divergence from its prior, [..., terms]."""
        activity = self.activity.unflatten(-1, (segments, -1))
        share = (activity / activity.sum(-1, keepdim=True)).flatten(-2)
        fit = (self.llr * qpsk_mean(self.llr).conj()).real / math.sqrt(2)
        surprise = (share + 1e-20).log() + fit - qpsk_log_partition(self.llr)
        return segments * math.log(4 * rows / segments) + (self.activity * surprise).sum(-1)


class Sent(NamedTuple):
    """What the terms have sent along their edges. Its variance is weight - |mean|²."""

    mean: Tensor  #: complex [..., terms, edges, length]
    weight: Tensor  #: [..., terms, edges]: the probability that the term is present in this row


class Interference(NamedTuple):
    """What the pool leaves unexplained."""

    residual: Tensor  #: complex [..., rows, length]
    variance: Tensor  #: [..., rows, length]: of the noise and of what the terms have sent
    unfound: Tensor  #: [..., rows]: the estimated power of the users outside the pool
    trust: Tensor  #: [..., rows]: the weight of the row's own energy in that estimate, from 0 to 1


def estimate_unfound(
    excess: Tensor, variance: Tensor, load: Tensor | float, length: int
) -> tuple[Tensor, Tensor]:
    """The LMMSE estimate of a Poisson number of users in each row, of mean `load`, and its gain.

    `excess` is the row's mean power above its mean `variance`.
    """
    trust = load / (load + (variance + load).square() / length)
    return (load + trust * (excess - load)).relu(), trust


def pick(values: Tensor, index: Tensor) -> Tensor:
    """The rows `index` [..., n] of `values` [..., rows, length], as [..., n, length]."""
    return values.gather(-2, index[..., None].expand(*index.shape, values.shape[-1]))


def on_edges(values: Tensor, rows: Tensor) -> Tensor:
    """[..., rows, length] at `rows` [..., terms, edges] -> [..., terms, edges, length]."""
    return pick(values, rows.flatten(-2)).unflatten(-2, rows.shape[-2:])


class BilinearBP:
    """One run on Y [..., rows, length]. Call `listen`, `score_rows` and `send` in turn."""

    def __init__(self, y: Tensor, noise: float, edges: Edges, sent: Sent, segments: int) -> None:
        self.y, self.noise, self.segments = y, noise, segments
        self.edges, self.sent = edges, sent

    def interference(self, load: Tensor | float) -> Interference:
        """The state of the rows, if `load` unfound users are expected in each, [..., 1]."""
        mean, weight = self.sent.mean.flatten(-3, -2), self.sent.weight.flatten(-2)
        rows = self.edges.rows.flatten(-2)[..., None].expand_as(mean)
        residual = self.y.scatter_add(-2, rows, -mean)
        spread = weight[..., None] - power(mean)
        variance = torch.full_like(self.y.real, self.noise).scatter_add(-2, rows, spread)
        level = variance.mean(-1)
        excess = power(residual).mean(-1) - level
        return Interference(
            residual, variance, *estimate_unfound(excess, level, load, self.y.shape[-1])
        )

    def listen(self, load: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """Take each term out of its rows.

        Returns the symbols' complex LLRs [..., terms, length], and for each edge
        [..., terms, edges] what a symbol there costs and the row's `Interference.trust`.
        """
        residual, variance, unfound, trust = self.interference(load)
        rows, (mean, weight) = self.edges.rows, self.sent
        variance = variance + unfound[..., None]
        cavity_variance = on_edges(variance, rows) - weight[..., None] + power(mean)
        self._rows = residual, 1 / variance
        self._cavities = on_edges(residual, rows) + mean, 1 / cavity_variance.clamp_min(self.noise)
        cavity, precision = self._cavities
        self._heard = LLR_SCALE * self.edges.mean().conj()[..., None] * cavity * precision
        return self._heard.sum(-2), precision.sum(-1), on_edges(trust[..., None], rows)[..., 0]

    def score_rows(self, posterior: Tensor, temperature: Tensor) -> Edges:
        """The new edges, given the symbols' posterior LLRs, complex [..., terms, length]."""
        self._symbols = qpsk_mean(posterior)
        self._cavity_symbols = qpsk_mean(posterior[..., None, :] - self._heard)
        (residual, precision), (cavity, cavity_precision) = self._rows, self._cavities
        everywhere = torch.broadcast_tensors(
            self._symbols.conj() @ (residual * precision).mT,
            power(self._symbols) @ precision.mT,
            precision.sum(-1)[..., None, :],
            (power(residual) * precision).sum(-1)[..., None, :],
        )
        with_cavities = (
            self._cavity_symbols.conj() * cavity,
            power(self._cavity_symbols),
            torch.ones_like(cavity_precision),
            power(cavity),
        )
        match, known, total, energy = (
            sums.scatter(-1, self.edges.rows, (own * cavity_precision).sum(-1))
            for sums, own in zip(everywhere, with_cavities, strict=True)
        )
        # What is not known of the symbols adds to the row's variance, by the factor 1 / shrink.
        length = posterior.shape[-1]
        shrink = 1 / (1 + (total - known) / length)
        llr = match * (LLR_SCALE * shrink / temperature)
        cost = (shrink * known - length * shrink.log() - (1 - shrink) * energy) / temperature
        return Edges.strongest(llr, pattern_posterior(llr, cost, self.segments)[1], self.segments)

    def send(self, edges: Edges, presence: Tensor, damping: Tensor) -> None:
        """Move to the new edges. `presence` [..., terms] is each one's chance of being real."""
        kept, old = (edges.rows[..., :, None] == self.edges.rows[..., None, :]).max(-1)
        symbols = pick(self._cavity_symbols, old).where(
            kept[..., None], self._symbols[..., None, :]
        )
        new, memory = damping * presence[..., None], (1 - damping) * kept
        self.sent = Sent(
            (new * edges.mean())[..., None] * symbols
            + memory[..., None] * pick(self.sent.mean, old),
            new * edges.activity + memory * self.sent.weight.gather(-1, old),
        )
        self.edges = edges
