"""Which preambles were sent, and over which channels."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.errors import require_choice, require_int
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.denoisers import RayleighDenoiser
from diffura.inference.edge_activity import Activity, EdgeActivityDetector
from diffura.schemes.cs_ldpc.batches import pick

METHODS = ("edge", "edge_full", "amp")
_ABSENT = 1e30  # the prior LLR of a column that a frame does not have
Count = TypeVar("Count", int, Tensor)


class PreambleDetector(nn.Module):
    """Algorithm 2 with diagonal (`edge`) or full (`edge_full`) covariances, or MMV-AMP (`amp`).

    `activity_prior` multiplies the prior odds that a preamble is in use.
    """

    def __init__(
        self,
        method: str = "edge",
        steps: int = 20,
        damping: float | Sequence[float] = 0.6,
        activity_prior: float = 1.0,
    ) -> None:
        super().__init__()
        require_choice("receiver.detector.method", method, METHODS)
        require_int("receiver.detector.steps", steps, 1, 10_000)
        self.edge = self.amp = None
        if method == "amp":
            settings = AMPSettings(steps, damping, prior_scale=activity_prior, tolerance=1e-4)
            self.amp = MMVAMP(RayleighDenoiser(1.0), settings)
        else:
            self.edge = EdgeActivityDetector(steps, damping, activity_prior, method == "edge_full")

    def forward(
        self,
        y: Tensor,
        n0: float,
        codebook: Codebook,
        amplitude: Tensor,
        senders: int | Tensor,
        columns: Tensor | None = None,
    ) -> Activity:
        """y, complex [frames, rows, antennas], holds about `senders` columns times `amplitude`.

        `senders` is a number or [frames]. With `columns`, int64 [frames, searched] padded with -1,
        a frame is searched among those alone. One frame may come without its axis.
        """
        if y.ndim == 2:
            return Activity(*(each[0] for each in self(y[None], n0, codebook, amplitude, senders)))
        senders = (y.real.new_zeros(len(y)) + senders)[:, None]
        if columns is None:
            return self._detect(
                y, n0, codebook, amplitude, activity_share(senders, codebook.columns)
            )
        # The frames share one codebook, of the columns that any of them has.
        listed = columns >= 0
        union, places = torch.where(listed, columns, columns[:, :1]).unique(return_inverse=True)
        share = activity_share(senders, listed.sum(1, keepdim=True)).expand(places.shape)
        prior = share.new_zeros(len(y), len(union)).scatter(1, places, share)
        activity = pick(self._detect(y, n0, codebook.subset(union), amplitude, prior), places)
        return activity._replace(log_odds=torch.where(listed, activity.log_odds, -torch.inf))

    def _detect(
        self, y: Tensor, n0: float, codebook: Codebook, amplitude: Tensor, prior: Tensor
    ) -> Activity:
        """`prior` broadcasts to [frames, columns]; it is 0 for a column that a frame lacks."""
        learning = y.requires_grad or amplitude.requires_grad or _trains(self) or _trains(codebook)
        with torch.set_grad_enabled(torch.is_grad_enabled() and learning):
            y, noise = y / amplitude, n0 / amplitude.square()
            if self.edge is not None:
                return self.edge(y, codebook, noise, prior)
            return self._amp(y, codebook, noise, (-prior.logit()).clamp_max(_ABSENT))

    def _amp(self, y: Tensor, codebook: Codebook, noise: Tensor, idle: Tensor) -> Activity:
        assert self.amp is not None
        state = self.amp(codebook, y, noise.detach(), idle)
        variance = state.noise[:, None] / state.strength[..., None]
        shrinkage, log_odds = 1 / (1 + variance), -self.amp.llr(state, idle)
        error = (variance * shrinkage).mean(-1).expand(log_odds.shape)
        return Activity(log_odds, state.observation * shrinkage, error)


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


def _trains(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
