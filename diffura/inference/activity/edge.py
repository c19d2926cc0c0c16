"""Activity detection and channel estimation by belief propagation with a message on every edge.

The model is y = A x + noise, where a row of x is zero or CN(0, I). Equation numbers are those of
Li et al., "Joint Device Detection, Channel Estimation, and Data Decoding with Collision
Resolution for MIMO Massive Unsourced Random Access", whose Algorithm 2 this is.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.errors import require_bool, require_int, require_memory
from diffura.inference.activity.gaussian_forms import DiagonalCovariance, FullCovariance
from diffura.inference.amp.whitening import axes_for
from diffura.inference.power import power
from diffura.iteration import Snapshot, report, watched
from diffura.kernels import is_stock
from diffura.kernels.gradients import fits_kernels, recomputed
from diffura.parameters import Damping, Positive, damp

# Columns are updated in blocks of this many entries a frame.
_CACHE_ENTRIES = 2**18  # on a CPU, so that the temporaries stay in the cache
_DEVICE_ENTRIES = 2**21  # elsewhere, only so that they fit in memory
_RULED_OUT = -1e30


class Activity(NamedTuple):
    """What is known of each row of x."""

    log_odds: Tensor  #: [frames, columns], of being active
    mean: Tensor  #: complex [frames, columns, antennas], given that it is active
    variance: Tensor  #: [frames, columns], of an entry, given that it is active


class _Messages(NamedTuple):
    """From a block of columns to the rows: (28), (29) and (31)."""

    mean: Tensor  #: complex [frames, block, rows, antennas]
    covariance: Tensor  #: [frames, block, rows, antennas], or with one more axis of antennas
    active: Tensor  #: [frames, block, rows]


class _Beliefs(NamedTuple):
    """All that the rows tell each column, without the prior."""

    log_ratio: Tensor  #: [frames, columns]
    information: Tensor  #: complex [frames, columns, antennas]: the sum of precision times mean
    precision: Tensor  #: [frames, columns, antennas], or with one more axis of antennas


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

    def forward(
        self, y: Tensor, codebook: Codebook, noise: Tensor, prior: Tensor | float
    ) -> Activity:
        """y is complex [frames, rows, antennas], or one frame without that axis.

        `noise` is its variance, one number or [frames]. `prior` is each row's probability of being
        active, and broadcasts to [frames, columns]; 0 rules a row out.
        """
        steps = self._detect(y, codebook, noise, prior, self.steps if watched() else 1)
        for log_odds, mean, _ in steps if watched() else ():
            left = y - codebook.dense() @ (log_odds.sigmoid()[..., None] * mean)
            report(Snapshot("per-edge BP", power(left).mean() / noise.mean(), (log_odds > 0).sum()))
        return steps[-1]

    def history(
        self, y: Tensor, codebook: Codebook, noise: Tensor, prior: Tensor | float
    ) -> list[Activity]:
        """What `forward` would return after each number of steps."""
        return self._detect(y, codebook, noise, prior, self.steps)

    def _detect(
        self, y: Tensor, codebook: Codebook, noise: Tensor, prior: Tensor | float, last: int
    ) -> list[Activity]:
        """The decisions after each of the `last` steps."""
        if y.ndim == 2:
            batches = self._detect(y[None], codebook, noise, prior, last)
            return [Activity(*(part[0] for part in batch)) for batch in batches]
        stock = is_stock(self, children=False) and type(self.form) is DiagonalCovariance
        fused = fits_kernels(y) and stock
        self._require_memory(y, codebook.columns, fused)
        share = torch.as_tensor(prior, dtype=noise.dtype, device=y.device)
        share, noise = share.expand(len(y), codebook.columns), noise.reshape(-1).expand(len(y))
        log_prior = torch.where(share > 0, share.logit() + self.activity_prior().log(), _RULED_OUT)
        columns = codebook.dense().mT
        axes = axes_for(codebook, share.sum(-1), 1 / noise, y.shape[-1])
        if axes is not None:  # the rows must be uncorrelated; each tracks its own variance
            y, columns = axes.basis.mH @ y, columns @ axes.basis.conj()
        if not fused:
            beliefs = self._propagate(y, columns, noise, log_prior)[-last:]
            return [self._decide(each, log_prior) for each in beliefs]

        from diffura.inference.fused.edge_gradient_kernel import FusedPropagation

        dampings, frames = self.damping.value()[: self.steps - 1], []
        for frame, variance, odds in zip(y, noise, log_prior, strict=True):
            steps = FusedPropagation.apply(frame, columns, variance, odds, dampings, last)
            frames.append([self._decide(_Beliefs(*s), odds) for s in zip(*steps, strict=True)])
        by_step = (zip(*step, strict=True) for step in zip(*frames, strict=True))
        return [Activity(*map(torch.stack, parts)) for parts in by_step]

    def _entries(self, y: Tensor) -> int:
        """The entries of one column's messages in one frame."""
        return y[0].numel() * (y.shape[-1] if self.full else 1)

    def _require_memory(self, y: Tensor, columns: int, fused: bool) -> None:
        kept = math.sqrt(self.steps) + 2 if torch.is_grad_enabled() else 1.2
        require_memory(
            f"per-edge detection on {columns} x {y.shape[1]} x {y.shape[2]} edges",
            12 * self._entries(y) * columns * kept * (1 if fused else 2 * len(y)),
            y.device,
        )

    def _decide(self, beliefs: _Beliefs, log_prior: Tensor) -> Activity:
        form, unit = self.form, self.form.identity(beliefs.information)
        covariance = form.invert(beliefs.precision + unit)  # (33)
        mean = form.times(covariance, beliefs.information)  # (32)
        bonus = form.log_density(mean, covariance + unit) - form.log_density(mean, covariance)
        log_odds = log_prior + beliefs.log_ratio + bonus  # (34), (36)
        return Activity(log_odds, mean, form.diagonal(covariance).mean(-1))

    def _propagate(
        self, y: Tensor, columns: Tensor, noise: Tensor, log_prior: Tensor
    ) -> list[_Beliefs]:
        """The beliefs after each step.

        For the backward pass only the messages of every √steps-th step are kept; those between
        are computed again, and then each block's temporaries.
        """
        size = max((_CACHE_ENTRIES if y.is_cpu else _DEVICE_ENTRIES) // self._entries(y), 1)
        blocks, priors = columns.split(size), log_prior[..., None].split(size, 1)
        y, noise, unit = y[:, None], noise[:, None, None], self.form.identity(y)
        dampings, update = self.damping.value(), partial(recomputed, self.update)

        def run(steps: range, messages: list[_Messages], *at_rows: Tensor) -> tuple[Any, ...]:
            beliefs, messages = [], list(messages)
            for step in steps:
                constants = (*at_rows, noise[..., None], dampings[min(step, len(dampings) - 1)])
                residual, spread, parts = y, self.form.scale(noise, unit), []
                for index, (block, prior) in enumerate(zip(blocks, priors, strict=True)):
                    part, messages[index], *share = update(
                        block, prior, messages[index], *constants
                    )
                    residual, spread = residual - share[0], spread + share[1]
                    parts.append(part)
                at_rows = (residual, spread)
                beliefs.append(_Beliefs(*(torch.cat(each, 1) for each in zip(*parts, strict=True))))
            return beliefs, messages, *at_rows

        messages = [_Messages(torch.zeros_like(y), unit, prior.sigmoid()) for prior in priors]
        total = noise + log_prior.sigmoid()[:, None] @ power(columns)
        state, beliefs = [messages, y, self.form.scale(total, unit)], []
        stride = math.ceil(math.sqrt(self.steps))
        for start in range(0, self.steps, stride):
            found, *state = recomputed(run, range(self.steps)[start : start + stride], *state)
            beliefs += found
        return beliefs

    def _moments(self, block: Tensor, messages: _Messages) -> tuple[Tensor, Tensor]:
        """The mean and covariance of each edge's share of y: the terms of (16) and (18)."""
        form, (mean, covariance, active) = self.form, messages
        spread = covariance + form.scale(1 - active, form.outer(mean))
        return (block * active)[..., None] * mean, form.scale(power(block) * active, spread)

    def update(
        self,
        block: Tensor,
        log_prior: Tensor,
        messages: _Messages,
        residual: Tensor,
        spread: Tensor,
        noise: Tensor,
        damping: Tensor,
    ) -> tuple[_Beliefs, _Messages, Tensor, Tensor]:
        """One step for the columns `block` [block, rows], and their new share of y.

        All else broadcasts to [frames, block, rows, ...].
        """
        form, energy = self.form, power(block)
        own, own_spread = self._moments(block, messages)
        cavity, cavity_spread = residual + own, form.floor(spread - own_spread, noise)
        log_ratio = form.log_density(  # (26)
            cavity - block[..., None] * messages.mean,
            cavity_spread + form.scale(energy, messages.covariance),
        ) - form.log_density(cavity, cavity_spread)
        inverse = form.invert(cavity_spread)
        precision = form.scale(energy, inverse)  # (21)
        information = block.conj()[..., None] * form.times(inverse, cavity)  # (20)
        beliefs = _Beliefs(log_ratio.sum(2), information.sum(2), precision.sum(2))

        others = beliefs.precision[:, :, None] - precision + form.identity(residual)
        covariance = form.invert(form.floor(others, torch.ones_like(noise)))  # (29)
        mean = form.times(covariance, beliefs.information[:, :, None] - information)  # (28)
        active = (log_prior + beliefs.log_ratio[:, :, None] - log_ratio).sigmoid()  # (31)
        pairs = zip(messages, (mean, covariance, active), strict=True)
        messages = _Messages(*(damp(old, new, damping) for old, new in pairs))
        own, own_spread = self._moments(block, messages)
        return beliefs, messages, own.sum(1, keepdim=True), own_spread.sum(1, keepdim=True)
