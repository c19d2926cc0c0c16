"""Activity detection and channel estimation by belief propagation with a message on every edge.

The model is y = A x + noise, where a row of x is zero or CN(0, I). Equation numbers are those of
Li et al., "Joint Device Detection, Channel Estimation, and Data Decoding with Collision
Resolution for MIMO Massive Unsourced Random Access", whose Algorithm 2 this is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from diffura.codebooks import Codebook
from diffura.errors import require_bool, require_int, require_memory
from diffura.inference.gaussian_forms import DiagonalCovariance, FullCovariance
from diffura.kernels import use_kernels
from diffura.parameters import Damping, Positive, damp

_BLOCK_ENTRIES = 2**18  # columns are updated in blocks whose temporaries stay in the cache


class Activity(NamedTuple):
    """What is known of each row of x."""

    log_odds: Tensor  #: [columns], of being active
    mean: Tensor  #: complex [columns, antennas], given that it is active
    variance: Tensor  #: [columns], of an entry, given that it is active


class _Messages(NamedTuple):
    """From a block of columns to the rows: (28), (29) and (31)."""

    mean: Tensor  #: complex [block, rows, antennas]
    covariance: Tensor  #: [block, rows, antennas], or with one more axis of antennas
    active: Tensor  #: [block, rows]


class _Beliefs(NamedTuple):
    """All that the rows tell each column, without the prior."""

    log_ratio: Tensor  #: [columns]
    information: Tensor  #: complex [columns, antennas]: the sum of precision times mean
    precision: Tensor  #: [columns, antennas], or with one more axis of antennas


class EdgeActivityDetector(nn.Module):
    """The detector, with diagonal or full covariances across the antennas.

    `damping` acts between steps, so a list has `steps` - 1 entries. `activity_prior` multiplies
    the prior odds that the caller gives.
    """

    def __init__(
        self,
        steps: int = 20,
        damping: float | Sequence[float] = 0.6,
        activity_prior: float = 1.0,
        full_covariance: bool = False,
    ) -> None:
        super().__init__()
        self.steps = require_int("detector.steps", steps, 1, 10_000)
        self.damping = Damping("detector.damping", damping, max(steps - 1, 1))
        self.activity_prior = Positive("detector.activity_prior", activity_prior)
        self.full = require_bool("full_covariance", full_covariance)
        self.form = FullCovariance() if self.full else DiagonalCovariance()

    def forward(self, y: Tensor, codebook: Codebook, noise: Tensor, prior: float) -> Activity:
        """y is complex [rows, antennas], `noise` its variance, `prior` the share of active rows."""
        log_prior = self._log_prior(prior)
        *_, last = self._propagate(y, codebook, noise, log_prior)
        return self._decide(last, log_prior)

    def history(self, y: Tensor, codebook: Codebook, noise: Tensor, prior: float) -> list[Activity]:
        """What `forward` would return after each number of steps."""
        log_prior = self._log_prior(prior)
        beliefs = self._propagate(y, codebook, noise, log_prior)
        return [self._decide(each, log_prior) for each in beliefs]

    def _log_prior(self, prior: float) -> Tensor:
        return (self.activity_prior() * prior / (1 - prior)).log()

    def _decide(self, beliefs: _Beliefs, log_prior: Tensor) -> Activity:
        form, unit = self.form, self.form.identity(beliefs.information)
        covariance = form.invert(beliefs.precision + unit)  # (33)
        mean = form.times(covariance, beliefs.information)  # (32)
        bonus = form.log_density(mean, covariance + unit) - form.log_density(mean, covariance)
        log_odds = log_prior + beliefs.log_ratio + bonus  # (34), (36)
        return Activity(log_odds, mean, form.diagonal(covariance).mean(-1))

    def _propagate(
        self, y: Tensor, codebook: Codebook, noise: Tensor, log_prior: Tensor
    ) -> Iterator[_Beliefs]:
        entries = y.numel() * (y.shape[1] if self.full else 1)
        copies = self.steps + 2 if torch.is_grad_enabled() else 1.2
        require_memory(
            f"per-edge detection on {codebook.columns} x {len(y)} x {y.shape[1]} edges",
            12 * copies * entries * codebook.columns,
        )
        columns = codebook.dense().mT
        if use_kernels(y) and not self.full:
            from diffura.inference.edge_activity_kernel import propagate

            dampings = self.damping.value().tolist()[: self.steps - 1]
            for beliefs in propagate(y, columns, float(noise), float(log_prior), dampings):
                yield _Beliefs(*beliefs)
            return

        blocks = columns.split(max(_BLOCK_ENTRIES // entries, 1))
        unit, active = self.form.identity(y), log_prior.sigmoid()
        messages = [_Messages(y.new_zeros(y.shape), unit, active.expand(b.shape)) for b in blocks]
        residual = y
        spread = self.form.scale(noise + active * columns.abs().square().sum(0), unit)
        for step in range(self.steps):
            at_rows = (residual, spread, noise, log_prior, step)
            residual, spread, parts = y, noise * unit, []
            for index, block in enumerate(blocks):
                if torch.is_grad_enabled():
                    update = checkpoint(
                        self._update, block, messages[index], *at_rows, use_reentrant=False
                    )
                else:
                    update = self._update(block, messages[index], *at_rows)
                part, messages[index], signal, signal_spread = update
                residual, spread = residual - signal, spread + signal_spread
                parts.append(part)
            yield _Beliefs(*(torch.cat(each) for each in zip(*parts, strict=True)))

    def _moments(self, block: Tensor, messages: _Messages) -> tuple[Tensor, Tensor]:
        """The mean and covariance of each edge's share of y: the terms of (16) and (18)."""
        form, (mean, covariance, active) = self.form, messages
        spread = covariance + form.scale(1 - active, form.outer(mean))
        return (block * active)[..., None] * mean, form.scale(block.abs() ** 2 * active, spread)

    def _update(
        self,
        block: Tensor,
        messages: _Messages,
        residual: Tensor,
        spread: Tensor,
        noise: Tensor,
        log_prior: Tensor,
        step: int,
    ) -> tuple[_Beliefs, _Messages, Tensor, Tensor]:
        """One step for the columns `block` [block, rows], and their new share of y."""
        form, power = self.form, block.abs() ** 2
        own, own_spread = self._moments(block, messages)
        cavity, cavity_spread = residual + own, form.floor(spread - own_spread, noise)
        log_ratio = form.log_density(  # (26)
            cavity - block[..., None] * messages.mean,
            cavity_spread + form.scale(power, messages.covariance),
        ) - form.log_density(cavity, cavity_spread)
        inverse = form.invert(cavity_spread)
        precision = form.scale(power, inverse)  # (21)
        information = block.conj()[..., None] * form.times(inverse, cavity)  # (20)
        beliefs = _Beliefs(log_ratio.sum(1), information.sum(1), precision.sum(1))

        others = beliefs.precision[:, None] - precision + form.identity(residual)
        covariance = form.invert(form.floor(others, torch.ones_like(noise)))  # (29)
        mean = form.times(covariance, beliefs.information[:, None] - information)  # (28)
        active = (log_prior + beliefs.log_ratio[:, None] - log_ratio).sigmoid()  # (31)
        pairs = zip(messages, (mean, covariance, active), strict=True)
        damping = self.damping(step)
        messages = _Messages(*(damp(old, new, damping) for old, new in pairs))
        own, own_spread = self._moments(block, messages)
        return beliefs, messages, own.sum(0), own_spread.sum(0)
