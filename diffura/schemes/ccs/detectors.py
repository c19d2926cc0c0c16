"""The inner decoders. Each estimates the energy that arrives on every column in every slot."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.errors import require_int
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.covariance import covariance_ml
from diffura.inference.denoisers import RayleighDenoiser, power, prior_llr
from diffura.inference.pursuit import simultaneous_omp

MAX_ROUNDS = 1000


class Slots(NamedTuple):
    """One frame, scaled so that a user's mean energy is 1 in each slot and at each antenna."""

    y: Tensor  #: complex [slots, slot_length, antennas]
    n0: float
    users: int


class Detector(nn.Module):
    """A compressed-sensing decoder."""

    def forward(self, codebook: Codebook, slots: Slots) -> Tensor:
        """The energy on each column, [slots, columns]: about 1 for a user, and 0 for none."""
        raise NotImplementedError


class CovarianceDetector(Detector):
    """Covariance-based maximum likelihood, with `steps` rounds of coordinate descent."""

    def __init__(self, steps: int = 3) -> None:
        super().__init__()
        self.steps = require_int("receiver.detector.steps", steps, 1, MAX_ROUNDS)

    def forward(self, codebook: Codebook, slots: Slots) -> Tensor:
        """The energy on each column, [slots, columns]."""
        schedule = (self.steps, max(2 * slots.users, 16))
        return torch.stack([covariance_ml(codebook, y, slots.n0, *schedule) for y in slots.y])


class PursuitDetector(Detector):
    """S-OMP with one pick a user, then linear MMSE gains on the picked columns."""

    def forward(self, codebook: Codebook, slots: Slots) -> Tensor:
        """The energy on each column, [slots, columns]."""
        chosen = simultaneous_omp(codebook, slots.y, slots.users)
        columns = codebook.select(chosen).mT
        ridge = max(slots.n0, 1e-5) * torch.eye(chosen.shape[1], device=chosen.device)
        gains = torch.linalg.solve(columns.mH @ columns + ridge, columns.mH @ slots.y)
        energies = power(gains).mean(-1)
        return energies.new_zeros(len(chosen), codebook.columns).scatter(1, chosen, energies)


class AMPDetector(Detector):
    """MMV-AMP with the Bernoulli-Gaussian prior."""

    def __init__(self, steps: int = 20, damping: float = 0.7) -> None:
        super().__init__()
        self.amp = MMVAMP(RayleighDenoiser(1.0), AMPSettings(steps, damping))

    def forward(self, codebook: Codebook, slots: Slots) -> Tensor:
        """The energy on each column, [slots, columns]."""
        state = self.amp(codebook, slots.y, slots.n0, prior_llr(slots.users, codebook.columns))
        return power(state.mean).mean(-1)
