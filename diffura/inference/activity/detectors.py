"""Detectors of one form: each estimates the energy on every column in every slot."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.codebooks.conditioning import Axes
from diffura.errors import require_int
from diffura.inference.activity.covariance import covariance_ml
from diffura.inference.activity.pursuit import simultaneous_omp
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import RayleighDenoiser, prior_llr
from diffura.inference.amp.whitening import axes_for, whitened_problem
from diffura.inference.power import power
from diffura.iteration import Snapshot, report, watched

MAX_ROUNDS = 1000
#: Up to this many antennas, fades are deep and the covariance is poorly sampled.
FEW_ANTENNAS = 8


class Slots(NamedTuple):
    """The slots of any frames, scaled so that a user's mean energy is 1 at each antenna."""

    y: Tensor  #: complex [slots, slot_length, antennas]
    n0: float
    users: int

    def axes(self, codebook: Codebook) -> Axes | None:
        """The axes to whiten along, if the codebook is ill-conditioned."""
        return axes_for(codebook, self.users, 1 / self.n0, self.y.shape[-1])

    def snapshot(self, codebook: Codebook, energies: Tensor) -> Snapshot:
        """For a trace: what the linear MMSE estimate with these energies leaves of the slots."""
        strongest, chosen = energies.topk(min(2 * self.users, codebook.columns))
        weighted = codebook.select(chosen).mT * strongest.sqrt()[:, None]
        noise = self.n0 * torch.eye(chosen.shape[1], device=chosen.device)
        gains = torch.linalg.solve_ex(weighted.mH @ weighted + noise, weighted.mH @ self.y).result
        left = power(self.y - weighted @ gains).mean() / self.n0
        return Snapshot("detection", left, (energies > 0.1).sum())


class Detector(nn.Module):
    """A compressed-sensing decoder."""

    def forward(self, codebook: Codebook, slots: Slots) -> Tensor:
        """The energy on each column, [slots, columns]: about 1 for a user, and 0 for none."""
        raise NotImplementedError


class CovarianceDetector(Detector):
    """Covariance-based maximum likelihood, with `steps` rounds of coordinate descent.

    With few antennas, as many rounds of annealing come first.
    """

    def __init__(self, steps: int = 3) -> None:
        super().__init__()
        self.steps = require_int("receiver.detector.steps", steps, 1, MAX_ROUNDS)

    def forward(self, codebook: Codebook, slots: Slots) -> Tensor:
        """The energy on each column, [slots, columns]."""
        annealing = self.steps if slots.y.shape[-1] <= FEW_ANTENNAS else 0
        settings = (max(2 * slots.users, 16), slots.axes(codebook), annealing)
        for rounds in range(1 if watched() else self.steps, self.steps + 1):
            energies = covariance_ml(codebook, slots.y, slots.n0, rounds, *settings)
            if watched():  # a trace repeats the earlier rounds, which keep nothing but the energies
                report(slots.snapshot(codebook, energies))
        return energies


class PursuitDetector(Detector):
    """S-OMP with one pick a user, then linear MMSE gains on the picked columns."""

    def forward(self, codebook: Codebook, slots: Slots) -> Tensor:
        """The energy on each column, [slots, columns]."""
        problem, picks, axes = (codebook, slots.y), slots.users, slots.axes(codebook)
        if axes is not None:
            interference = slots.users / (codebook.columns * slots.n0)
            problem = whitened_problem(codebook, axes, slots.y, interference)
            picks = max(picks, min(2 * picks, codebook.rows // 2))  # whitening weakens some columns
        chosen = simultaneous_omp(*problem, picks)
        columns = codebook.select(chosen).mT
        ridge = max(slots.n0, 1e-5) * torch.eye(chosen.shape[1], device=chosen.device)
        gains = torch.linalg.solve_ex(columns.mH @ columns + ridge, columns.mH @ slots.y).result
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
