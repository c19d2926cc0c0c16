"""Which preambles were sent, and over which channels."""

from collections.abc import Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.errors import require, require_bool, require_choice, require_int
from diffura.inference.activity.edge import Activity, EdgeActivityDetector
from diffura.inference.amp import MMVAMP, AMPSettings, AMPState
from diffura.inference.amp.denoisers import RayleighDenoiser
from diffura.inference.amp.gain_prior import MAX_COMPONENTS, GainModel, GainPrior, turn
from diffura.inference.amp.mixture_denoiser import MixtureDenoiser
from diffura.inference.mimo.gains import GainEstimator, prior_powers
from diffura.iteration.lists import take_entries
from diffura.kernels import is_stock

METHODS = ("edge", "edge_full", "amp")
_ABSENT = 1e30  # the prior LLR of a column that a frame does not have
#: Gradients through more AMP steps than this turn chaotic wherever AMP nearly diverges.
SPAN = 4
Count = TypeVar("Count", int, Tensor)


class PreambleDetector(nn.Module):
    """`EdgeActivityDetector` with diagonal (`edge`) or full (`edge_full`) covariances, or `amp`.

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
    def gain_prior(self) -> GainModel | None:
        """The prior of a user's gains, unless they fade as Rayleigh's. It can be assigned."""
        if self.amp is not None:
            return self.amp.gain_prior
        return None if self.decision is None else self.decision.prior

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "gain_prior":
            super().__setattr__(name, value)
        elif self.amp is not None:
            self.amp.gain_prior = value  # type: ignore[misc]
        else:
            require(isinstance(value, GainModel), "a gain prior must extend inference.GainModel")
            self.decision = MixtureDenoiser(1.0, value)

    def for_antennas(self, antennas: int) -> Self:
        """Give the covariance its size, which only the receiver knows."""
        prior = self.gain_prior
        if self.covariance and type(prior) is GainPrior and prior.rotation is None:
            self.gain_prior = GainPrior(prior.components, antennas, by_likelihood=True)  # type: ignore[misc]
        return self

    def powers(self, gains: Tensor) -> Tensor:
        """The prior power of users with about these gains, [..., antennas] -> [...]."""
        return prior_powers(self.gain_prior, gains)

    def gain_estimator(self) -> GainEstimator:
        """For later estimates of the gains, with this prior and with a user's denoiser."""
        own = None if self.amp is None else self.amp.denoiser
        usual = type(own) in (RayleighDenoiser, MixtureDenoiser) and is_stock(own, children=False)
        return GainEstimator(self.gain_prior, None if usual else own)

    def refinement(self) -> GainEstimator | None:
        """For joint estimates of the gains, if the prior may say more to them than `powers` do."""
        prior = self.gain_prior
        return None if prior is None or type(prior) is GainPrior else GainEstimator(prior)

    def forward(
        self,
        y: Tensor,
        n0: float,
        codebook: Codebook,
        amplitude: Tensor,
        senders: int | Tensor,
        columns: Tensor | None = None,
        estimates: list[Tensor] | None = None,
        rayleigh_gains: bool = False,
    ) -> Activity:
        """y, complex [frames, rows, antennas], holds about `senders` columns times `amplitude`.

        `senders` is a number or [frames]. With `columns`, int64 [frames, searched] padded with -1,
        a frame is searched among those alone. One frame may come without its axis.

        With `estimates`, the gradient of AMP is cut every `SPAN` steps, and the list collects the
        posterior means there, so that a loss can reach the early steps.

        With `rayleigh_gains`, a gain prior decides only the log-odds, so that a caller can join
        the evidence on the gains with its own before it applies the prior.
        """
        if y.ndim == 2:
            return Activity(*(each[0] for each in self(y[None], n0, codebook, amplitude, senders)))
        options = (estimates, rayleigh_gains)
        senders = (y.real.new_zeros(len(y)) + senders)[:, None]
        if columns is None:
            return self._detect(
                y, n0, codebook, amplitude, activity_share(senders, codebook.columns), *options
            )
        # The frames share one codebook, of the columns that any of them has.
        listed = columns >= 0
        union, places = torch.where(listed, columns, columns[:, :1]).unique(return_inverse=True)
        share = activity_share(senders, listed.sum(1, keepdim=True)).expand(places.shape)
        prior = share.new_zeros(len(y), len(union)).scatter(1, places, share)
        activity = take_entries(
            self._detect(y, n0, codebook.subset(union), amplitude, prior, *options), places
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
        rayleigh_gains: bool,
    ) -> Activity:
        """`prior` broadcasts to [frames, columns]; it is 0 for a column that a frame lacks."""
        learning = y.requires_grad or amplitude.requires_grad or trains(self) or trains(codebook)
        with torch.set_grad_enabled(torch.is_grad_enabled() and learning):
            y, noise = y / amplitude, n0 / amplitude.square()
            if self.edge is not None:
                plain = self.edge(y, codebook, noise, prior)
                decided = self._decide_again(plain)
                return plain._replace(log_odds=decided.log_odds) if rayleigh_gains else decided
            idle = (-prior.logit()).clamp_max(_ABSENT)
            return self._amp(y, codebook, noise, idle, estimates, rayleigh_gains)

    def _amp(
        self,
        y: Tensor,
        codebook: Codebook,
        noise: Tensor,
        idle: Tensor,
        estimates: list[Tensor] | None,
        rayleigh_gains: bool,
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
        log_odds = -self.amp.llr(state, idle)
        if not rayleigh_gains:
            return Activity(log_odds, *self.amp.given_active(state))
        noise = (state.noise.mean(-1, keepdim=True) / state.strength).expand(log_odds.shape)
        return Activity(log_odds, state.observation / (1 + noise[..., None]), noise / (1 + noise))

    def _decide_again(self, activity: Activity) -> Activity:
        """Swap the last decision's unit prior for the gain prior. The messages stay Gaussian."""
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
