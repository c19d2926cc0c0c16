"""BiG-AMP on one matrix, with each step as three fused products and four passes."""

import numpy as np
import torch
from torch import Tensor

from diffura.inference.bigamp import LLR_SCALE
from diffura.inference.bilinear_kernel import (
    TILE,
    axis_posterior,
    from_planes,
    multiply,
    pattern_posterior,
    store_planes,
    to_planes,
)
from diffura.kernels.compiler import kernel
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    broadcast,
    load,
    maximum,
    padded,
    store,
    transpose,
)


class FusedBiGAMP:
    """`BiGAMP` without batch axes or gradients."""

    def __init__(
        self,
        y: Tensor,
        noise: Tensor,
        patterns: Tensor,
        symbols: Tensor,
        segments: int,
        constants: Tensor,
    ) -> None:
        (self.rows, self.length), self.terms = y.shape, len(patterns)
        rows, length, terms = padded(self.rows), padded(self.length), padded(self.terms, TILE)
        self.segments, self.constants = segments, constants.detach().numpy()
        self._observed = to_planes(y, 3, rows, length)
        self._observed[2] = 1
        self._observed[2, : self.rows, : self.length] = noise.numpy()
        self._patterns = to_planes(patterns, 4, terms, rows)
        self._patterns[2] = self._patterns[0] ** 2 + self._patterns[1] ** 2
        self._patterns[3, : self.terms, : self.rows] = segments / self.rows
        self._symbols = to_planes(symbols, 3, terms, length)
        self._symbols[2] = 1 - self._symbols[0] ** 2 - self._symbols[1] ** 2
        self._prior = aligned_zeros(2, terms, length)
        self._product, self._output = aligned_zeros(4, rows, length), aligned_zeros(5, rows, length)
        self._transposed = aligned_zeros(3, length, rows)
        self._damped_patterns, self._pattern_messages = aligned_zeros(2, 4, terms, rows)
        self._damped_symbols, self._symbol_messages = aligned_zeros(2, 4, terms, length)
        self._scratch = aligned_zeros(6, rows + LANES)

    def factorise(self, step: int) -> None:
        """(A1) to (A12), and the new estimate of A."""
        c = self.constants[step]
        damping, estimate_damping = c[:2] if step else np.ones(2, np.float32)
        patterns, symbols = self._damped_patterns, self._damped_symbols
        multiply(self._patterns, self._symbols, self._product, self.terms, True)
        _damp_estimates(self._patterns, patterns, estimate_damping)
        _damp_estimates(self._symbols, symbols, estimate_damping)
        _update_output(
            self._observed, self._product, self._patterns, self._output, self._transposed,
            self._scratch, damping, c[2], c[3],
        )  # fmt: skip
        multiply(patterns, self._output, self._symbol_messages, self.rows, False)
        _to_messages(self._symbol_messages, symbols, c[4], c[6])
        multiply(symbols, self._transposed, self._pattern_messages, self.length, False)
        _to_messages(self._pattern_messages, patterns, c[5], c[7])
        pattern_posterior(
            self._pattern_messages, self._patterns, self.terms, self.segments,
            self.rows // self.segments, self._scratch,
        )  # fmt: skip

    def update_symbols(self, step: int, prior: Tensor | None = None) -> None:
        """(A13) and (A14). A new `prior`, complex LLRs [terms, length], holds from now on."""
        if prior is not None:
            values = prior.numpy()
            self._prior[0, : self.terms, : self.length] = values.real
            self._prior[1, : self.terms, : self.length] = values.imag
        _update_symbols(self._symbol_messages, self._prior, self._symbols, self.constants[step, 8])

    @property
    def patterns(self) -> Tensor:
        """The posterior mean of A, complex [terms, rows]."""
        return from_planes(self._patterns, self.terms, self.rows)

    @property
    def symbols(self) -> Tensor:
        """The posterior mean of X, complex [terms, length]."""
        return from_planes(self._symbols, self.terms, self.length)

    @property
    def symbol_llr(self) -> Tensor:
        """The extrinsic LLRs of X, complex [terms, length]."""
        return from_planes(self._symbol_messages, self.terms, self.length)

    @property
    def pattern_llr(self) -> Tensor:
        """The extrinsic LLRs of A, complex [terms, rows]."""
        return from_planes(self._pattern_messages, self.terms, self.rows)

    @property
    def pattern_cost(self) -> Tensor:
        """The precision of the extrinsic messages about A, [terms, rows]."""
        return torch.from_numpy(self._pattern_messages[2, : self.terms, : self.rows].copy())


@kernel
def _damp_estimates(estimates: np.ndarray, damped: np.ndarray, damping: float) -> None:
    """Update the planes (conjugate of the damped mean, its power, undamped variance)."""
    for term in range(estimates.shape[1]):
        for at in range(0, estimates.shape[2], LANES):
            real, imaginary = load(damped, (0, term, at)), load(damped, (1, term, at))
            real += damping * (load(estimates, (0, term, at)) - real)
            imaginary -= damping * (load(estimates, (1, term, at)) + imaginary)
            power = real * real + imaginary * imaginary
            variance = load(estimates, (len(estimates) - 1, term, at))
            store_planes(damped, term, at, (real, imaginary, power, variance))


@kernel
def _update_output(
    observed: np.ndarray,
    product: np.ndarray,
    patterns: np.ndarray,
    output: np.ndarray,
    transposed: np.ndarray,
    scratch: np.ndarray,
    damping: float,
    noise_scale: float,
    gain: float,
) -> None:
    """(A1) to (A8). `output` holds the planes (ŝ, ν^s, ν^p without (A3)'s sum, ν^p)."""
    for at in range(0, patterns.shape[2], LANES):
        total = load(patterns, (3, 0, at))
        for term in range(1, patterns.shape[1]):
            total += load(patterns, (3, term, at))
        store(scratch, (5, at), total)
    for row in range(output.shape[1]):
        for at in range(0, output.shape[2], LANES):
            # |r̂|² + ν^r = 1 for QPSK, which saves one product.
            new_variance = load(product, (2, row, at)) + broadcast(scratch, (5, row))
            partial, variance = load(output, (3, row, at)), load(output, (4, row, at))
            partial += damping * (new_variance - load(product, (3, row, at)) - partial)
            variance += damping * (new_variance - variance)
            precision = 1 / (variance + noise_scale * load(observed, (2, row, at)))
            for part in range(2):
                scaled = load(output, (part, row, at))
                mean = load(product, (part, row, at)) - gain * partial * scaled
                new = (load(observed, (part, row, at)) - mean) * precision
                store(output, (part, row, at), scaled + damping * (new - scaled))
            old = load(output, (2, row, at))
            store(output, (2, row, at), old + damping * (precision - old))
            store(output, (3, row, at), partial)
            store(output, (4, row, at), variance)
    transpose(output, transposed)


@kernel
def _to_messages(sums: np.ndarray, damped: np.ndarray, gain: float, temperature: float) -> None:
    """(A9) to (A12): turn the sums of `multiply` into the planes (LLR, cost), in place."""
    scale = LLR_SCALE / temperature
    for term in range(sums.shape[1]):
        for at in range(0, sums.shape[2], LANES):
            cost = load(sums, (2, term, at))
            kept = maximum(cost - gain * load(sums, (3, term, at)), 0)
            real = load(sums, (0, term, at)) + kept * load(damped, (0, term, at))
            imaginary = load(sums, (1, term, at)) - kept * load(damped, (1, term, at))
            store(sums, (0, term, at), real * scale)
            store(sums, (1, term, at), imaginary * scale)
            store(sums, (2, term, at), cost * (1 / temperature))


@kernel
def _update_symbols(llr: np.ndarray, prior: np.ndarray, symbols: np.ndarray, gain: float) -> None:
    for term in range(symbols.shape[1]):
        for at in range(0, symbols.shape[2], LANES):
            real, _ = axis_posterior(load(llr, (0, term, at)) + gain * load(prior, (0, term, at)))
            imaginary, _ = axis_posterior(
                load(llr, (1, term, at)) + gain * load(prior, (1, term, at))
            )
            store(symbols, (0, term, at), real)
            store(symbols, (1, term, at), imaginary)
            store(symbols, (2, term, at), 1 - real * real - imaginary * imaginary)
