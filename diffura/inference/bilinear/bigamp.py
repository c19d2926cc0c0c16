"""BiG-AMP for Y = AX + W, where A is index-modulated and X is QPSK.

Parker, Schniter and Cevher's algorithm, with the equation numbers of Table II in Han et al.,
arXiv:2103.04722. Each of the `terms` rank-one terms has a pattern (a column of A, with one QPSK
symbol in each segment) and symbols (a row of X). Messages about a QPSK symbol are complex LLRs:
the real part is the first bit's LLR, and the imaginary part the second's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.power import power
from diffura.parameters import Response, damp

LLR_SCALE = 2 * math.sqrt(2)  #: CN(mean, variance) gives the LLRs LLR_SCALE · mean / variance
#: A response sees the residual energy, the load, and two measures of progress.
STATISTICS = 4
#: The share of its shift that a constant takes, which slows its training to suit a damping.
RESPONSE_SCALE = 0.2
#: It sees the residual energy over the noise within these bounds, so that no odd Y surprises it.
RESIDUAL_RANGE = (0.7, 2.5)
#: The complex LLRs and precisions of A, [..., terms, rows] -> its posterior mean and variance.
Denoise = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class StepConstants(NamedTuple):
    """The constants of one step. With all at 1 the step is the printed one."""

    damping: Tensor  #: of both ν^p, ŝ and ν^s
    estimate_damping: Tensor  #: of the q̂ and r̂ that enter (A9) to (A12)
    noise_scale: Tensor
    output_gain: Tensor  #: of the correction in (A4)
    symbol_gain: Tensor  #: of the correction in (A10)
    pattern_gain: Tensor  #: of the correction in (A12)
    symbol_temperature: Tensor  #: divides the log-likelihoods of X
    pattern_temperature: Tensor  #: divides the log-likelihoods of A
    prior_gain: Tensor  #: multiplies the prior LLRs of X


def clocks(step: int, steps: int) -> tuple[float, float]:
    """The last two `STATISTICS`: one runs over any depth, and one over the first few steps."""
    return 2 * step / steps - 1, 6 / (3 + step)


def qpsk_mean(llr: Tensor) -> Tensor:
    """The mean of QPSK symbols with these complex LLRs. Their variance is 1 - |mean|²."""
    return torch.view_as_complex(torch.view_as_real(llr / 2).tanh() * 0.5**0.5)


def qpsk_log_partition(llr: Tensor) -> Tensor:
    """The log of the sum, over the four symbols, of the likelihood that gives these LLRs."""
    half = torch.view_as_real(llr / 2)
    return torch.logaddexp(half, -half).sum(-1)


def pattern_posterior(llr: Tensor, cost: Tensor, segments: int) -> tuple[Tensor, Tensor]:
    """The mean and the probability of being non-zero, given one symbol in each segment.

    `llr` (complex) and `cost`, the precision of each message, are [..., rows].
    """
    scores = (qpsk_log_partition(llr) - cost).unflatten(-1, (segments, -1))
    activity = scores.softmax(-1).flatten(-2)
    return activity * qpsk_mean(llr), activity


class BiGAMP:
    """One run. Call `factorise` and `update_symbols` in turn.

    `y` (complex) and `noise`, its variance, are [..., rows, length]. The starting means are
    `patterns` [..., terms, rows] and `symbols` [..., terms, length]. `constants` is [steps, 9],
    with the columns of `StepConstants`. Where `present`, bool [..., terms], is false, a term is
    padding: its pattern stays zero, so the others run as they would without it. A `response`, from
    `STATISTICS` to the 9 columns, scales each step's constants by the state of each Y. `denoise`
    replaces `pattern_posterior`.
    """

    def __init__(
        self,
        y: Tensor,
        noise: Tensor,
        patterns: Tensor,
        symbols: Tensor,
        segments: int,
        constants: Tensor,
        present: Tensor | None = None,
        response: Response | None = None,
        denoise: Denoise | None = None,
    ) -> None:
        self.y, self.noise, self.segments, self.constants = y, noise, segments, constants
        self.present = None if present is None else present[..., None]
        self.patterns, self.symbols = self._masked(patterns), symbols  # q̂ and r̂
        prior_variance = torch.full_like(patterns.real, segments / patterns.shape[-1])
        self.pattern_variance = self._masked(prior_variance)
        self.prior = torch.zeros_like(symbols)
        self._damped = [0 * y.real, 0 * y.real, 0 * y, 0 * y.real, 0 * patterns, 0 * symbols]
        # The extrinsic messages (9), which `factorise` sets.
        self.symbol_llr, self.pattern_llr = self.prior, 0 * patterns
        self.pattern_cost = 0 * self.pattern_variance
        self.response, self.denoise = response, denoise
        if response is not None:
            self._residual = power(y.detach()).mean((-2, -1))
            self._load = (self.pattern_variance.sum(-2).mean(-1)).log1p()

    def _constants(self, step: int) -> StepConstants:
        """Numbers, or under a response [..., 1, 1] each."""
        if self.response is None:
            return StepConstants(*self.constants[step])
        residual = (self._residual / self.noise.mean((-2, -1))).clamp(*RESIDUAL_RANGE)
        times = (torch.full_like(residual, each) for each in clocks(step, len(self.constants)))
        state = torch.stack([3 * residual.log(), 2 * self._load - 1, *times], -1)
        values = self.constants[step] * (RESPONSE_SCALE * self.response.shift(state)).exp()
        dampings, others = values[..., None, None].split([2, 7], -3)
        return StepConstants(*dampings.clamp_max(1).unbind(-3), *others.unbind(-3))

    def factorise(self, step: int) -> None:
        """(A1) to (A12), and the new estimate of A."""
        self._step = c = self._constants(step)
        damping, estimate_damping = (c.damping, c.estimate_damping) if step else (1.0, 1.0)
        partial, variance, scaled, precision, patterns, symbols = self._damped
        pattern_variance, symbol_power = self.pattern_variance, power(self.symbols)
        symbol_variance = 1 - symbol_power

        new_partial = power(self.patterns).mT @ symbol_variance
        new_partial = new_partial + pattern_variance.mT @ symbol_power  # (A1)
        partial = damp(partial, new_partial, damping)
        new_variance = new_partial + pattern_variance.mT @ symbol_variance  # (A3)
        variance = damp(variance, new_variance, damping)
        product = self.patterns.mT @ self.symbols  # (A2)
        if self.response is not None:
            self._residual = power((self.y - product).detach()).mean((-2, -1))
        mean = product - c.output_gain * partial * scaled  # (A4)
        new_precision = 1 / (variance + c.noise_scale * self.noise)  # (A5), (A7)
        precision = damp(precision, new_precision, damping)
        scaled = damp(scaled, (self.y - mean) * new_precision, damping)  # (A6), (A8)
        patterns = damp(patterns, self.patterns, estimate_damping)
        symbols = damp(symbols, self.symbols, estimate_damping)
        self._damped = [partial, variance, scaled, precision, patterns, symbols]

        # (A9) to (A12), as mean / variance. The factors (1 - ν Σ ...) are clipped at zero.
        kept = (power(patterns) - c.symbol_gain * pattern_variance) @ precision
        field = symbols * kept.relu() + patterns.conj() @ scaled
        self.symbol_llr = field * (LLR_SCALE / c.symbol_temperature)
        cost = power(symbols) @ precision.mT
        kept = cost - c.pattern_gain * (symbol_variance @ precision.mT)
        field = patterns * kept.relu() + symbols.conj() @ scaled.mT
        self.pattern_llr = field * (LLR_SCALE / c.pattern_temperature)
        self.pattern_cost = cost / c.pattern_temperature
        if self.denoise is not None:
            posterior = self.denoise(self.pattern_llr, self.pattern_cost)
            self.patterns, self.pattern_variance = map(self._masked, posterior)
            return
        posterior = pattern_posterior(self.pattern_llr, self.pattern_cost, self.segments)
        self.patterns, activity = map(self._masked, posterior)
        self.pattern_variance = activity - power(self.patterns)  # (A15), (A16)

    def update_symbols(self, prior: Tensor | None = None) -> None:
        """(A13) and (A14). A new `prior`, complex LLRs [..., terms, length], holds from now on."""
        self.prior = self.prior if prior is None else prior
        self.symbols = qpsk_mean(self.symbol_llr + self._step.prior_gain * self.prior)

    def _masked(self, values: Tensor) -> Tensor:
        return values if self.present is None else values * self.present

    def detach(self) -> None:
        """Stop gradients here, to truncate a long unroll."""
        self._damped = [tensor.detach() for tensor in self._damped]
        self.patterns, self.symbols = self.patterns.detach(), self.symbols.detach()
        self.pattern_variance, self.prior = self.pattern_variance.detach(), self.prior.detach()
