"""Which preambles were sent, and over which channels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.errors import require_choice, require_int
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.denoisers import RayleighDenoiser
from diffura.inference.edge_activity import Activity, EdgeActivityDetector

METHODS = ("edge", "edge_full", "amp")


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
        self, y: Tensor, n0: float, codebook: Codebook, amplitude: Tensor, senders: int
    ) -> Activity:
        """y is complex [rows, antennas], and holds about `senders` columns times `amplitude`."""
        prior = activity_share(senders, codebook)
        learning = y.requires_grad or amplitude.requires_grad or _trains(self) or _trains(codebook)
        with torch.set_grad_enabled(torch.is_grad_enabled() and learning):
            y, noise = y / amplitude, n0 / amplitude.square()
            if self.edge is not None:
                return self.edge(y, codebook, noise, prior)
            assert self.amp is not None
            idle = torch.full_like(noise, prior).logit().neg()
            state = self.amp(codebook, y[None], noise.item(), idle)
            log_odds = self.amp.prior_scale.value()[-1].log() - idle - self.amp.evidence(state)[0]
            shrinkage = 1 / (1 + state.noise[0])
            variance = (state.noise[0] * shrinkage).mean().expand(log_odds.shape)
            return Activity(log_odds, state.observation[0] * shrinkage, variance)


def activity_share(senders: int, codebook: Codebook) -> float:
    """The prior probability that a column is in use."""
    return min(senders / codebook.columns, 0.5)


def likeliest(activity: Activity, least_log_odds: float, senders: int) -> Tensor:
    """The columns above `least_log_odds`, best first: int64, no more than `senders` can explain."""
    log_odds, columns = activity.log_odds.detach().sort(descending=True, stable=True)
    return columns[log_odds > least_log_odds][: 2 * senders + 4]


def _trains(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
