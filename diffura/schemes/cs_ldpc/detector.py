"""Which preambles were sent, and over which channels."""

from collections.abc import Sequence
from typing import Self, TypeVar

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.errors import require, require_bool, require_choice, require_int
from diffura.inference.activity.edge import Activity, EdgeActivityDetector
from diffura.inference.amp import MMVAMP, AMPSettings, AMPState
from diffura.inference.amp.denoisers import RayleighDenoiser
from diffura.inference.amp.gain_prior import MAX_COMPONENTS, GainPrior, turn
from diffura.inference.amp.mixture_denoiser import MixtureDenoiser
from diffura.inference.power import power
from diffura.schemes.cs_ldpc.batches import pick

METHODS = ("edge", "edge_full", "amp")
_ABSENT = 1e30  # the prior LLR of a column that a frame does not have
#: Gradients through more AMP steps than this turn chaotic wherever AMP nearly diverges.
SPAN = 4
Count = TypeVar("Count", int, Tensor)


class PreambleDetector(nn.Module):
    """Algorithm 2 with diagonal (`edge`) or full (`edge_full`) covariances, or MMV-AMP (`amp`).

    `activity_prior` multiplies the prior odds that a preamble is in use. With `components`, the
    gains have a learnable mixture of so many powers, and with `covariance` one across the antennas
    too. With `adaptive`, the constants of `amp` follow its state.
    """

    def __init__(
        self,
        method: str = "edge",
        steps: int = 20,
        damping: float | Sequence[float] = 0.6,
        activity_prior: float = 1.0,
        components: int = 0,
        covariance: bool = False,
        adaptive: bool = False,
    ) -> None:
        super().__init__()
        require_choice("receiver.detector.method", method, METHODS)
        require_int("receiver.detector.steps", steps, 1, 10_000)
        require_int("receiver.detector.components", components, 0, MAX_COMPONENTS)
        require_bool("receiver.detector.adaptive", adaptive)
        self.covariance = require_bool("receiver.detector.covariance", covariance)
        require(
            components or not covariance,
            "receiver.detector.covariance needs receiver.detector.components of at least 1",
        )
        mixture = None
        if components:  # the true gains say far more of the prior than the errors do
            mixture = MixtureDenoiser(1.0, GainPrior(components, by_likelihood=True))
        self.edge = self.amp = self.decision = None
        if method == "amp":
            settings = AMPSettings(
                steps, damping, prior_scale=activity_prior, tolerance=1e-4, adaptive=adaptive
            )
            self.amp = MMVAMP(mixture or RayleighDenoiser(1.0), settings)
        else:
            self.edge = EdgeActivityDetector(steps, damping, activity_prior, method == "edge_full")
            self.decision = mixture

    @property
    def _mixture(self) -> MixtureDenoiser | None:
        denoiser = self.decision if self.amp is None else self.amp.denoiser
        return denoiser if isinstance(denoiser, MixtureDenoiser) else None

    @property
    def gain_prior(self) -> GainPrior | None:
        """The learnable prior, if there is one."""
        return None if self._mixture is None else self._mixture.prior

    def for_antennas(self, antennas: int) -> Self:
        """Give the covariance its size, which only the receiver knows."""
        if self.covariance and (mixture := self._mixture) and mixture.prior.rotation is None:
            mixture.prior = GainPrior(mixture.prior.components, antennas, by_likelihood=True)
        return self

    def powers(self, gains: Tensor) -> Tensor:
        """The prior power of users with about these gains, [..., antennas] -> [...]."""
        if (prior := self.gain_prior) is None:
            return torch.ones_like(gains.real[..., 0])
        return prior.expected_power(power(gains.detach()).mean(-1), gains.shape[-1])

    def forward(
        self,
        y: Tensor,
        n0: float,
        codebook: Codebook,
        amplitude: Tensor,
        senders: int | Tensor,
        columns: Tensor | None = None,
        estimates: list[Tensor] | None = None,
    ) -> Activity:
        """y, complex [frames, rows, antennas], holds about `senders` columns times `amplitude`.

        `senders` is a number or [frames]. With `columns`, int64 [frames, searched] padded with -1,
        a frame is searched among those alone. One frame may come without its axis.

        With `estimates`, the gradient of AMP is cut every `SPAN` steps, and the list collects the
        posterior means there, so that a loss can reach the early steps.
        """
        if y.ndim == 2:
            return Activity(*(each[0] for each in self(y[None], n0, codebook, amplitude, senders)))
        senders = (y.real.new_zeros(len(y)) + senders)[:, None]
        if columns is None:
            return self._detect(
                y, n0, codebook, amplitude, activity_share(senders, codebook.columns), estimates
            )
        # The frames share one codebook, of the columns that any of them has.
        listed = columns >= 0
        union, places = torch.where(listed, columns, columns[:, :1]).unique(return_inverse=True)
        share = activity_share(senders, listed.sum(1, keepdim=True)).expand(places.shape)
        prior = share.new_zeros(len(y), len(union)).scatter(1, places, share)
        activity = pick(
            self._detect(y, n0, codebook.subset(union), amplitude, prior, estimates), places
        )
        return activity._replace(log_odds=torch.where(listed, activity.log_odds, -torch.inf))

    def _detect(
        self,
        y: Tensor,
        n0: float,
        codebook: Codebook,
        amplitude: Tensor,
        prior: Tensor,
        estimates: list[Tensor] | None,
    ) -> Activity:
        """`prior` broadcasts to [frames, columns]; it is 0 for a column that a frame lacks."""
        learning = y.requires_grad or amplitude.requires_grad or trains(self) or trains(codebook)
        with torch.set_grad_enabled(torch.is_grad_enabled() and learning):
            y, noise = y / amplitude, n0 / amplitude.square()
            if self.edge is not None:
                return self._decide_again(self.edge(y, codebook, noise, prior))
            return self._amp(y, codebook, noise, (-prior.logit()).clamp_max(_ABSENT), estimates)

    def _amp(
        self,
        y: Tensor,
        codebook: Codebook,
        noise: Tensor,
        idle: Tensor,
        estimates: list[Tensor] | None,
    ) -> Activity:
        assert self.amp is not None
        problem, steps, state = (codebook, y, noise.detach(), idle), self.amp.steps, None
        if estimates is None:
            state = self.amp(*problem)
        else:
            for stop in reversed(range(steps, 0, -SPAN)):
                state = state and AMPState(*(part.detach() for part in state))
                state = self.amp.run(*problem, state, range(max(stop - SPAN, 0), stop))
                estimates.append(state.mean)
        assert state is not None
        return Activity(-self.amp.llr(state, idle), *self.amp.given_active(state))

    def _decide_again(self, activity: Activity) -> Activity:
        """Swap the unit prior of (32) to (34) for the learned one. The messages stay Gaussian."""
        if self.decision is None:
            return activity
        log_odds, mean, variance = activity
        axes, kept = self.decision.antenna_axes(), (1 - variance[..., None]).clamp_min(1e-6)
        seen = turn(mean / kept, axes), (variance[..., None] / kept).expand(mean.shape)
        change = RayleighDenoiser(1.0).evidence(*seen) - self.decision.evidence(*seen)
        mean, variance = self.decision.given_active(*seen)
        mean = turn(mean, None if axes is None else axes.mH)
        return Activity(log_odds + change, mean, variance.mean(-1))


def activity_share(senders: Tensor, columns: int | Tensor) -> Tensor:
    """The prior probability that a column is in use."""
    return (senders / columns).clamp_max(0.5)


def likeliest(activity: Activity, least_log_odds: float, users: int) -> Tensor:
    """The columns above `least_log_odds`, best first, then -1: int64 [frames, most candidates]."""
    ranked = activity.log_odds.detach().sort(descending=True, stable=True)
    log_odds, columns = (each[..., : most_candidates(users)] for each in ranked)
    return torch.where(log_odds > least_log_odds, columns, -1)


def most_candidates(senders: Count) -> Count:
    """More columns than this are not what so many senders can explain."""
    return 2 * senders + 4


def trains(module: nn.Module) -> bool:
    """Whether any of its constants takes a gradient."""
    return any(parameter.requires_grad for parameter in module.parameters())
