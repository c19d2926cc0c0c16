"""Belief propagation over candidate terms, with every pass over the edges fused."""

import numpy as np
import torch
from torch import Tensor

from diffura.inference.bilinear.bigamp import LLR_SCALE
from diffura.inference.bilinear.edge_bp import Edges, Interference, Sent, estimate_unfound
from diffura.inference.fused.bilinear_kernel import (
    axis_posterior,
    from_planes,
    load_product,
    pattern_posterior,
    store_complex,
    to_planes,
)
from diffura.kernels.compiler import f32, kernel
from diffura.kernels.products import STRIP, multiply
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    first_lane,
    first_lanes,
    lane_sum,
    load,
    log,
    maximum,
    padded,
    splat,
    store,
    transpose,
)


class FusedBilinearBP:
    """`BilinearBP` without gradients. Edge e of term k is row k·edges + e of the edge arrays."""

    def __init__(self, y: Tensor, noise: float, edges: Edges, sent: Sent, segments: int) -> None:
        (self.rows, self.length), (self.terms, width) = y.shape, edges.rows.shape
        rows, length, terms = padded(self.rows, STRIP), padded(self.length), self.terms
        self.noise, self.segments, self.edges = f32(noise), segments, edges
        self._y, self._state = to_planes(y, 2, rows, length), aligned_zeros(4, rows, length)
        self._sent = to_planes(sent.mean.flatten(0, 1), 2, self.terms * width, length)
        self._spare = aligned_zeros(*self._sent.shape)
        self._weight = sent.weight.numpy().copy()
        self._cavities = aligned_zeros(3, self.terms * width, length)
        self._row_sums, self._edge_sums = (
            aligned_zeros(3, rows),
            aligned_zeros(2, self.terms, width),
        )
        self._transposed, self._symbols = (
            aligned_zeros(4, length, rows),
            aligned_zeros(5, terms, length),
        )
        self._sums, self._patterns = aligned_zeros(2, 5, terms, rows)
        self._scratch = aligned_zeros(5, rows + LANES)

    @property
    def sent(self) -> Sent:
        """What the terms have sent along their edges."""
        mean = from_planes(self._sent, self._weight.size, self.length)
        return Sent(mean.reshape(*self._weight.shape, self.length), torch.from_numpy(self._weight))

    def _subtract(self, load: float) -> tuple[Tensor, Tensor]:
        _subtract(
            self._y, self._sent, self._weight, self.edges.rows.numpy(), self._state, self._row_sums,
            self.noise, self.length,
        )  # fmt: skip
        level, power = torch.from_numpy(self._row_sums[:2])
        return estimate_unfound(power - level, level, load, self.length)

    def interference(self, load: float) -> Interference:
        """The state of the rows, if `load` unfound users are expected in each."""
        unfound, trust = self._subtract(load)
        variance = torch.from_numpy(self._state[2, : self.rows, : self.length].copy())
        residual = from_planes(self._state, self.rows, self.length)
        return Interference(residual, variance, unfound[: self.rows], trust[: self.rows])

    def listen(self, load: float) -> tuple[Tensor, Tensor, Tensor]:
        """Take each term out of its rows."""
        unfound, trust = self._subtract(load)
        self._mean = self.edges.mean().numpy()
        self._state[2] += unfound.numpy()[:, None]
        _listen(
            self._state, self._sent, self._weight, self.edges.rows.numpy(), self._mean,
            self._cavities, self._edge_sums, self._symbols, self.noise, self.length,
        )  # fmt: skip
        llr = from_planes(self._symbols, self.terms, self.length)
        return llr, torch.from_numpy(self._edge_sums[0].copy()), trust[self.edges.rows]

    def score_rows(self, posterior: Tensor, temperature: Tensor) -> Edges:
        """The new edges, given the symbols' posterior LLRs."""
        self._symbols[0, : self.terms, : self.length] = posterior.numpy().real
        self._symbols[1, : self.terms, : self.length] = posterior.numpy().imag
        rows = self.edges.rows.numpy()
        _weigh_rows(self._state, self._row_sums, self._transposed, self.length)
        matches = _estimate_symbols(self._symbols, self._cavities, self._mean)
        multiply(self._symbols, self._transposed, self._sums, self.length, False)
        _score(
            self._sums,
            self._row_sums,
            rows,
            matches,
            self._edge_sums,
            self.length,
            float(temperature),
        )
        width = self.rows // self.segments
        pattern_posterior(self._sums, self._patterns, self.segments, width, self._scratch)
        chosen = _strongest(
            self._sums, self._patterns, self.terms, rows.shape[1], self.segments, width
        )
        return Edges(*map(torch.from_numpy, chosen))

    def send(self, edges: Edges, presence: Tensor, damping: Tensor) -> None:
        """Move to the new edges."""
        new = damping * presence[:, None]
        weight, mean = (new * edges.activity).numpy(), (new * edges.mean()).numpy()
        _send(
            self._sent, self._spare, self._weight, weight, self.edges.rows.numpy(),
            edges.rows.numpy(), mean, self._cavities, self._symbols, 1 - float(damping),
        )  # fmt: skip
        self.edges, self._weight, self._sent, self._spare = edges, weight, self._spare, self._sent


@kernel
def _subtract(
    y: np.ndarray, sent: np.ndarray, weight: np.ndarray, rows: np.ndarray, state: np.ndarray,
    means: np.ndarray, noise: float, length: int,
) -> None:  # fmt: skip
    """Fill the planes (residual, variance), and each row's mean variance and mean power."""
    for row in range(y.shape[1]):
        for at in range(0, length, LANES):
            store(state, (0, row, at), load(y, (0, row, at)))
            store(state, (1, row, at), load(y, (1, row, at)))
            store(state, (2, row, at), noise)
    for edge in range(rows.size):
        row, own = rows.flat[edge], weight.flat[edge]
        for at in range(0, length, LANES):
            real, imaginary = load(sent, (0, edge, at)), load(sent, (1, edge, at))
            spread = own - real * real - imaginary * imaginary
            store(state, (0, row, at), load(state, (0, row, at)) - real)
            store(state, (1, row, at), load(state, (1, row, at)) - imaginary)
            store(state, (2, row, at), load(state, (2, row, at)) + spread)
    for row in range(y.shape[1]):
        level = power = splat(0)
        for at in range(0, length, LANES):
            real, imaginary = load(state, (0, row, at)), load(state, (1, row, at))
            level += first_lanes(length - at, load(state, (2, row, at)), 0)
            power += real * real + imaginary * imaginary
        means[0, row] = first_lane(lane_sum(level)) / length
        means[1, row] = first_lane(lane_sum(power)) / length


@kernel
def _listen(
    state: np.ndarray, sent: np.ndarray, weight: np.ndarray, rows: np.ndarray, mean: np.ndarray,
    cavities: np.ndarray, sums: np.ndarray, llr: np.ndarray, noise: float, length: int,
) -> None:  # fmt: skip
    """Fill the planes (cavity · precision, precision), their sums, and the symbols' LLRs."""
    llr[:] = 0
    for term in range(len(rows)):
        for e in range(rows.shape[1]):
            edge, row, a = term * rows.shape[1] + e, rows[term, e], LLR_SCALE * mean[term, e]
            total = energy = splat(0)
            for at in range(0, length, LANES):
                real, imaginary = load(sent, (0, edge, at)), load(sent, (1, edge, at))
                variance = load(state, (2, row, at)) - weight[term, e]
                variance = maximum(variance + real * real + imaginary * imaginary, noise)
                precision = first_lanes(length - at, 1 / variance, 0)
                real = (real + load(state, (0, row, at))) * precision
                imaginary = (imaginary + load(state, (1, row, at))) * precision
                store(cavities, (0, edge, at), real)
                store(cavities, (1, edge, at), imaginary)
                store(cavities, (2, edge, at), precision)
                total += precision
                energy += (real * real + imaginary * imaginary) * variance
                store(
                    llr,
                    (0, term, at),
                    load(llr, (0, term, at)) + a.real * real + a.imag * imaginary,
                )
                store(
                    llr,
                    (1, term, at),
                    load(llr, (1, term, at)) + a.real * imaginary - a.imag * real,
                )
            sums[0, term, e] = first_lane(lane_sum(total))
            sums[1, term, e] = first_lane(lane_sum(energy))


@kernel
def _weigh_rows(state: np.ndarray, sums: np.ndarray, transposed: np.ndarray, length: int) -> None:
    """Turn `state` into (residual · precision, precision); sum each row's weighted energy."""
    for row in range(state.shape[1]):
        energy = splat(0)
        for at in range(0, length, LANES):
            real, imaginary = load(state, (0, row, at)), load(state, (1, row, at))
            precision = 1 / load(state, (2, row, at))
            energy += (real * real + imaginary * imaginary) * precision
            store_complex(state, row, at, real * precision, imaginary * precision)
            store(state, (3, row, at), precision)
        sums[2, row] = first_lane(lane_sum(energy))
    transpose(state, transposed)


@kernel
def _estimate_symbols(symbols: np.ndarray, cavities: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Turn LLRs into (conjugate mean, power, variance), and `cavities` into each edge's means.

    Returns each edge's complex match and known power, [3, terms, edges].
    """
    terms, width = mean.shape
    matches = np.empty((3, terms, width), np.float32)
    for term in range(terms):
        for e in range(width):
            edge, a = term * width + e, LLR_SCALE * mean[term, e]
            along = across = known = splat(0)
            for at in range(0, symbols.shape[2], LANES):
                u, v = load(cavities, (0, edge, at)), load(cavities, (1, edge, at))
                real = axis_posterior(load(symbols, (0, term, at)) - a.real * u - a.imag * v)
                imaginary = axis_posterior(load(symbols, (1, term, at)) - a.real * v + a.imag * u)
                along += real * u + imaginary * v
                across += real * v - imaginary * u
                known += (real * real + imaginary * imaginary) * load(cavities, (2, edge, at))
                store(cavities, (0, edge, at), real)
                store(cavities, (1, edge, at), imaginary)
            matches[0, term, e] = first_lane(lane_sum(along))
            matches[1, term, e] = first_lane(lane_sum(across))
            matches[2, term, e] = first_lane(lane_sum(known))
        for at in range(0, symbols.shape[2], LANES):
            real = axis_posterior(load(symbols, (0, term, at)))
            imaginary = axis_posterior(load(symbols, (1, term, at)))
            power = real * real + imaginary * imaginary
            store_complex(symbols, term, at, real, -imaginary)
            store(symbols, (3, term, at), power)
            store(symbols, (4, term, at), 1 - power)
    return matches


@kernel
def _score(
    sums: np.ndarray, row_sums: np.ndarray, rows: np.ndarray, matches: np.ndarray,
    edge_sums: np.ndarray, length: int, temperature: float,
) -> None:  # fmt: skip
    """Turn the sums of `multiply` into the planes (LLR, cost), with cavity sums on the edges."""
    for term in range(len(rows)):
        energy = row_sums[2].copy()
        for e in range(rows.shape[1]):
            row = rows[term, e]
            along, across, known = matches[0, term, e], matches[1, term, e], matches[2, term, e]
            sums[0, term, row], sums[1, term, row], sums[2, term, row] = along, 0, along + across
            sums[3, term, row], sums[4, term, row] = known, edge_sums[0, term, e] - known
            energy[row] = edge_sums[1, term, e]
        for at in range(0, sums.shape[2], LANES):
            shrink = 1 / (1 + load(sums, (4, term, at)) * (1 / length))
            cost = shrink * load(sums, (3, term, at)) - length * log(shrink)
            cost = (cost - (1 - shrink) * load(energy, (at,))) * (1 / temperature)
            scale = shrink * (LLR_SCALE / temperature)
            real, imaginary = load_product(sums, term, at)
            store(sums, (0, term, at), real * scale)
            store(sums, (1, term, at), imaginary * scale)
            store(sums, (2, term, at), cost)


@kernel
def _strongest(
    messages: np.ndarray, patterns: np.ndarray, terms: int, edges: int, segments: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Edges.strongest`, from the planes of `pattern_posterior`, which it spoils."""
    rows = np.empty((terms, edges), np.int64)
    llr, activity = np.empty((terms, edges), np.complex64), np.empty((terms, edges), np.float32)
    for term in range(terms):
        for e in range(edges):
            start = e // (edges // segments) * width
            best, most = np.int64(start), f32(-1)
            for row in range(np.uint64(start), np.uint64(start + width)):
                value = patterns[3, term, row] + patterns[4, term, row]
                if value > most:
                    best, most = np.int64(row), value
            rows[term, e], activity[term, e], patterns[3, term, best] = best, most, -2
            llr[term, e] = complex(messages[0, term, best], messages[1, term, best])
    return rows, llr, activity


@kernel
def _send(
    old: np.ndarray, new: np.ndarray, old_weight: np.ndarray, weight: np.ndarray,
    old_rows: np.ndarray, rows: np.ndarray, mean: np.ndarray, cavity_symbols: np.ndarray,
    symbols: np.ndarray, memory: float,
) -> None:  # fmt: skip
    terms, width = rows.shape
    for term in range(terms):
        for e in range(width):
            edge, a, before = term * width + e, mean[term, e], -1
            for other in range(width):
                if old_rows[term, other] == rows[term, e]:
                    before = term * width + other
                    weight[term, e] += memory * old_weight[term, other]
            for at in range(0, old.shape[2], LANES):
                if before < 0:
                    u, v = load(symbols, (0, term, at)), -load(symbols, (1, term, at))
                    real = imaginary = splat(0)
                else:
                    u, v = (
                        load(cavity_symbols, (0, before, at)),
                        load(cavity_symbols, (1, before, at)),
                    )
                    real = memory * load(old, (0, before, at))
                    imaginary = memory * load(old, (1, before, at))
                store(new, (0, edge, at), real + a.real * u - a.imag * v)
                store(new, (1, edge, at), imaginary + a.real * v + a.imag * u)
