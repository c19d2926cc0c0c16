"""BiG-AMP on one matrix, with each step as 14 real products and a few fused passes.

Everything of Y's size is stored transposed, so that the lanes are always rows of A or symbols of X.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffura.inference.bilinear.bigamp import (
    LLR_SCALE,
    RESIDUAL_RANGE,
    RESPONSE_SCALE,
    Denoise,
    clocks,
)
from diffura.inference.fused.bilinear_kernel import (
    axis_posterior,
    from_planes,
    load_product,
    pattern_posterior,
    store_complex,
    to_planes,
)
from diffura.kernels.compiler import inline, kernel
from diffura.kernels.products import DOTS, STRIP, multiply, multiply_transposed
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    first_lane,
    lane_sum,
    load,
    maximum,
    padded,
    splat,
    store,
)
from diffura.parameters import Response
from diffura.parameters.responses_kernel import shift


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
        response: Response | None = None,
        denoise: Denoise | None = None,
    ) -> None:
        self.denoise = denoise
        (self.rows, self.length), self.terms = y.shape, len(patterns)
        rows, length, terms = padded(self.rows, STRIP), padded(self.length), self.terms
        self.segments, self.constants = segments, constants.detach().numpy()
        self._observed = to_planes(y.mT, 3, self.length, rows)
        self._observed[2] = 1
        self._observed[2, :, : self.rows] = noise.numpy().T
        self._patterns = a = to_planes(patterns, 5, terms, rows)
        a[2], a[3], a[4, :, : self.rows] = a[0] + a[1], a[0] ** 2 + a[1] ** 2, segments / self.rows
        self._symbols = x = to_planes(symbols, 4, terms, length)
        x[2], x[3] = x[0] + x[1], 1 - x[0] ** 2 - x[1] ** 2
        self._prior = aligned_zeros(2, terms, length)
        self._output = aligned_zeros(6, padded(self.length, DOTS), rows)
        self._damped_patterns = aligned_zeros(4, terms, rows)
        self._damped_symbols = aligned_zeros(5, terms, length)
        self._symbol_messages = aligned_zeros(4, terms, length)
        # These two are never needed together, and the cache holds more if they share memory.
        shared = aligned_zeros(5 * max(self.length, terms), rows)
        self._product, self._pattern_messages = (
            shared[: 5 * size].reshape(5, size, rows) for size in (self.length, terms)
        )
        self._scratch = aligned_zeros(6, rows + LANES)
        self._response = None if response is None else response.arrays()
        if response is not None:
            self._noise = float(noise.sum())
            self._residual = _residual_energy(self._observed, self._product)
            self._load = math.log1p(terms * segments / self.rows)

    def _constants(self, step: int) -> list[float]:
        if self._response is None:
            return self.constants[step].tolist()
        state = self._residual / self._noise, self._load, *clocks(step, len(self.constants))
        return _responded(self.constants[step], *self._response, *state).tolist()

    def factorise(self, step: int) -> None:
        """(A1) to (A12), and the new estimate of A."""
        self._step = c = self._constants(step)
        damping, estimate_damping = c[:2] if step else (1.0, 1.0)
        patterns, symbols, output = self._damped_patterns, self._damped_symbols, self._output
        _damp(
            self._patterns, self._symbols, patterns, symbols, self._scratch, estimate_damping, c[4]
        )
        multiply(self._symbols, self._patterns, self._product, self.terms, True)
        if self._response is not None:
            self._residual = _residual_energy(self._observed, self._product)
        _update_output(self._observed, self._product, output, self._scratch, damping, c[2], c[3])
        multiply_transposed(patterns, output, self._symbol_messages)
        multiply(symbols, output[:4], self._pattern_messages, self.length, False)
        _to_messages(
            self._symbol_messages, self._pattern_messages, symbols, patterns, c[5], c[6], c[7]
        )
        if self.denoise is not None:
            self._set_patterns(*self.denoise(self.pattern_llr, self.pattern_cost))
            return
        width = self.rows // self.segments
        pattern_posterior(
            self._pattern_messages, self._patterns, self.segments, width, self._scratch
        )

    def _set_patterns(self, mean: Tensor, variance: Tensor) -> None:
        a, values = self._patterns[:, :, : self.rows], mean.numpy(force=True)
        a[0], a[1], a[4] = values.real, values.imag, variance.numpy(force=True)
        a[2], a[3] = a[0] + a[1], a[0] ** 2 + a[1] ** 2

    def update_symbols(self, prior: Tensor | None = None) -> None:
        """(A13) and (A14). A new `prior`, complex LLRs [terms, length], holds from now on."""
        if prior is not None:
            values = prior.numpy()
            self._prior[0, : self.terms, : self.length] = values.real
            self._prior[1, : self.terms, : self.length] = values.imag
        _update_symbols(self._symbol_messages, self._prior, self._symbols, self._step[8])

    @property
    def patterns(self) -> Tensor:
        """The posterior mean of A, complex [terms, rows]."""
        return from_planes(self._patterns, self.terms, self.rows)

    @property
    def pattern_variance(self) -> Tensor:
        """The posterior variance of A, [terms, rows]."""
        return torch.from_numpy(self._patterns[4, :, : self.rows].copy())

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
def _responded(
    constants: np.ndarray, first: np.ndarray, second: np.ndarray,
    residual: float, load: float, progress: float, novelty: float,
) -> np.ndarray:  # fmt: skip
    """One step's constants, as `BiGAMP` scales them."""
    residual = min(max(residual, RESIDUAL_RANGE[0]), RESIDUAL_RANGE[1])
    shifts = shift(
        first, second, np.array([3 * math.log(residual), 2 * load - 1, progress, novelty])
    )
    for index in range(len(shifts)):
        value = constants[index] * math.exp(RESPONSE_SCALE * shifts[index])
        shifts[index] = min(value, 1) if index < 2 else value
    return shifts


@kernel
def _residual_energy(observed: np.ndarray, product: np.ndarray) -> float:
    """The energy of Y less (A2)."""
    energy = splat(0)
    for column in range(product.shape[1]):
        for at in range(0, product.shape[2], LANES):
            real, imaginary = load_product(product, column, at)
            real -= load(observed, (0, column, at))
            imaginary -= load(observed, (1, column, at))
            energy += real * real + imaginary * imaginary
    return first_lane(lane_sum(energy))


@inline
def _damp_mean(mean: np.ndarray, damped: np.ndarray, term: int, at: int, damping: float) -> Any:
    """Update the conjugate of a damped mean, and return its power."""
    real, imaginary = load(damped, (0, term, at)), load(damped, (1, term, at))
    real += damping * (load(mean, (0, term, at)) - real)
    imaginary -= damping * (load(mean, (1, term, at)) + imaginary)
    store_complex(damped, term, at, real, imaginary)
    return real * real + imaginary * imaginary


@kernel
def _damp(
    patterns: np.ndarray, symbols: np.ndarray, damped_patterns: np.ndarray,
    damped_symbols: np.ndarray, scratch: np.ndarray, damping: float, symbol_gain: float,
) -> None:  # fmt: skip
    """The left factors of (A9) to (A12). Each row's sum of ν^q goes to `scratch[5]`."""
    for at in range(0, patterns.shape[2], LANES):
        store(scratch, (5, at), splat(0))
    for term in range(patterns.shape[1]):
        for at in range(0, patterns.shape[2], LANES):
            power = _damp_mean(patterns, damped_patterns, term, at, damping)
            variance = load(patterns, (4, term, at))
            store(damped_patterns, (3, term, at), power - symbol_gain * variance)
            store(scratch, (5, at), load(scratch, (5, at)) + variance)
        for at in range(0, symbols.shape[2], LANES):
            power = _damp_mean(symbols, damped_symbols, term, at, damping)
            store(damped_symbols, (3, term, at), power)
            store(damped_symbols, (4, term, at), load(symbols, (3, term, at)))


@kernel
def _update_output(
    observed: np.ndarray, product: np.ndarray, output: np.ndarray, scratch: np.ndarray,
    damping: float, noise_scale: float, gain: float,
) -> None:  # fmt: skip
    """(A1) to (A8). `output` holds the planes (ŝ, ν^s, ν^p without (A3)'s sum, ν^p)."""
    for column in range(product.shape[1]):
        for at in range(0, product.shape[2], LANES):
            # |r̂|² + ν^r = 1 for QPSK, which saves one product.
            new_variance = load(product, (3, column, at)) + load(scratch, (5, at))
            partial, variance = load(output, (4, column, at)), load(output, (5, column, at))
            partial += damping * (new_variance - load(product, (4, column, at)) - partial)
            variance += damping * (new_variance - variance)
            precision = 1 / (variance + noise_scale * load(observed, (2, column, at)))
            real, imaginary = load_product(product, column, at)
            u, v = load(output, (0, column, at)), load(output, (1, column, at))
            real = load(observed, (0, column, at)) - real + gain * partial * u
            imaginary = load(observed, (1, column, at)) - imaginary + gain * partial * v
            u += damping * (real * precision - u)
            v += damping * (imaginary * precision - v)
            old = load(output, (3, column, at))
            store_complex(output, column, at, u, v)
            store(output, (3, column, at), old + damping * (precision - old))
            store(output, (4, column, at), partial)
            store(output, (5, column, at), variance)


@inline
def _to_llr(
    sums: np.ndarray, damped: np.ndarray, term: int, at: int, kept: Any, scale: float
) -> None:
    real, imaginary = load_product(sums, term, at)
    kept = maximum(kept, 0)
    store(sums, (0, term, at), (real + kept * load(damped, (0, term, at))) * scale)
    store(sums, (1, term, at), (imaginary - kept * load(damped, (1, term, at))) * scale)


@kernel
def _to_messages(
    symbol_sums: np.ndarray, pattern_sums: np.ndarray, symbols: np.ndarray, patterns: np.ndarray,
    pattern_gain: float, symbol_temperature: float, pattern_temperature: float,
) -> None:  # fmt: skip
    """(A9) to (A12): turn the products into the planes (LLR) of X and (LLR, cost) of A."""
    for term in range(symbols.shape[1]):
        for at in range(0, symbols.shape[2], LANES):
            kept = load(symbol_sums, (3, term, at))
            _to_llr(symbol_sums, symbols, term, at, kept, LLR_SCALE / symbol_temperature)
        for at in range(0, patterns.shape[2], LANES):
            cost = load(pattern_sums, (3, term, at))
            kept = cost - pattern_gain * load(pattern_sums, (4, term, at))
            _to_llr(pattern_sums, patterns, term, at, kept, LLR_SCALE / pattern_temperature)
            store(pattern_sums, (2, term, at), cost * (1 / pattern_temperature))


@kernel
def _update_symbols(llr: np.ndarray, prior: np.ndarray, symbols: np.ndarray, gain: float) -> None:
    for term in range(symbols.shape[1]):
        for at in range(0, symbols.shape[2], LANES):
            real = axis_posterior(load(llr, (0, term, at)) + gain * load(prior, (0, term, at)))
            imaginary = axis_posterior(load(llr, (1, term, at)) + gain * load(prior, (1, term, at)))
            store_complex(symbols, term, at, real, imaginary)
            store(symbols, (3, term, at), 1 - real * real - imaginary * imaginary)
