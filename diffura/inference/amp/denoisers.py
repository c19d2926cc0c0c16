"""Posterior means of sparse rows seen in Gaussian noise, as AMP needs them.

Throughout, `r` is complex [frames, columns, antennas]: each row of X plus noise whose variance
at each antenna is `noise`: [frames, antennas], or [frames, columns, antennas] if the rows differ.
`prior` is the LLR log p(idle)/p(active) of each row, and broadcasts to [frames, columns].
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from diffura.errors import require_real
from diffura.inference.fused import denoisers_kernel
from diffura.inference.power import power
from diffura.kernels import use_kernels

Array = np.ndarray


def prior_llr(active: float, columns: int) -> float:
    """The prior of a row, when each of `active` users picks one of `columns` rows at random."""
    idle = active * math.log1p(-1 / max(columns, 2))
    return idle - math.log(-math.expm1(idle))


class Denoiser(nn.Module):
    """A row is zero, or active with the mean `energy` at each antenna.

    A denoiser of your own needs only `forward`, which may return the mean alone, and it need not
    extend this class. The other methods then come from the denoiser that it replaces.
    """

    #: Whether the mean is real, and depends on the real part of `r` alone. Its kernels then take
    #: and give real parts in place of pairs.
    real = False

    def __init__(self, energy: float) -> None:
        super().__init__()
        self.energy = require_real("the energy of an active row", energy, 0, open_=True)

    def evidence(self, r: Tensor, noise: Tensor) -> Tensor:
        """The LLR log p(r | idle)/p(r | active), without the prior: [frames, columns]."""
        raise NotImplementedError

    def variance(self, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
        """The posterior variance, [frames, columns, antennas]."""
        raise NotImplementedError

    def given_active(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of a row that is known to be active, shaped like r."""
        raise NotImplementedError

    def antenna_axes(self) -> Tensor | None:
        """A unitary U, if the denoiser takes r U in place of r."""
        return None

    def forward(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean, shaped like r, and its Jacobian summed over the rows.

        The Jacobian is complex [frames, antennas, antennas]; entry (u, t) is ∂mean_t/∂r_u.
        """
        if not self._fuses(r, noise):
            return self._denoise(r, noise, prior)
        frames, columns, antennas = r.shape
        rows = self._by_antenna(r)
        priors = prior.detach().expand(frames, columns).contiguous().numpy()
        mean, jacobian = np.empty_like(rows), np.zeros((frames, antennas, antennas), np.complex64)
        pairs = (rows.view(np.float32), mean.view(np.float32))
        for frame in zip(*pairs, noise.detach().numpy(), priors, jacobian, strict=True):
            self.fused(*frame)
        return torch.from_numpy(mean).mT.to(r.dtype), torch.from_numpy(jacobian)

    def _denoise(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _by_antenna(self, r: Tensor) -> Array:
        rows = r.numpy(force=True).transpose(0, 2, 1)
        return np.ascontiguousarray(rows.real if self.real else rows)

    def _fuses(self, r: Tensor, noise: Tensor) -> bool:
        return noise.ndim == 2 and use_kernels(r, self) and self.has_kernel(r.shape[-1])

    def has_kernel(self, antennas: int) -> bool:
        """Whether `fused` takes this many antennas."""
        return False

    def fused(self, r: Array, mean: Array, noise: Array, prior: Array, jacobian: Array) -> None:
        """`forward` on one frame's real pairs [antennas, 2 columns]; `jacobian` comes zeroed."""
        raise NotImplementedError

    def bound_kernel(self, antennas: int) -> Callable[..., None]:
        """`fused`, for many calls between which no constant changes."""
        return self.fused

    def fused_evidence(self, r: Array, noise: Array, out: Array) -> None:
        """`evidence` of one frame's real pairs [antennas, 2 columns], into `out`."""
        rows = torch.from_numpy(r.astype(np.complex64) if self.real else r.view(np.complex64)).mT
        out[:] = self.evidence(rows[None], torch.from_numpy(noise)[None])[0].numpy()

    def _evidence_by_frame(self, r: Tensor, noise: Tensor) -> Tensor:
        llrs, noises = np.empty(r.shape[:2], np.float32), np.empty(r.shape[::2], np.float32)
        noises[:] = noise.numpy(force=True)
        for frame in zip(self._by_antenna(r).view(np.float32), noises, llrs, strict=True):
            self.fused_evidence(*frame)
        return torch.from_numpy(llrs)


class RayleighDenoiser(Denoiser):
    """An active row is CN(0, energy · I): the Bernoulli-Gaussian prior."""

    def _shrinkage(self, noise: Tensor) -> Tensor:
        return self.energy / (self.energy + by_row(noise))

    def evidence(self, r: Tensor, noise: Tensor) -> Tensor:
        """The LLR log p(r | idle)/p(r | active), without the prior: [frames, columns]."""
        if self._fuses(r, noise):
            return self._evidence_by_frame(r, noise)
        weights = self._shrinkage(noise) / by_row(noise)
        log_determinant = torch.log1p(self.energy / by_row(noise)).sum(-1)
        return log_determinant - (power(r) * weights).sum(-1)

    def variance(self, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
        """The posterior variance, [frames, columns, antennas]."""
        active = torch.sigmoid(-self.evidence(r, noise) - prior)[..., None]
        shrinkage = self._shrinkage(noise)
        return active * shrinkage * (by_row(noise) + (1 - active) * shrinkage * power(r))

    def given_active(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of a row that is known to be active, shaped like r."""
        shrinkage = self._shrinkage(noise)
        return r * shrinkage, (by_row(noise) * shrinkage).expand(r.shape)

    def has_kernel(self, antennas: int) -> bool:
        """Always."""
        return True

    def fused(self, r: Array, mean: Array, noise: Array, prior: Array, jacobian: Array) -> None:
        """The kernel."""
        denoisers_kernel.rayleigh(r, noise.copy(), prior, self.energy, mean, jacobian)

    def fused_evidence(self, r: Array, noise: Array, out: Array) -> None:
        """The kernel."""
        denoisers_kernel.rayleigh_evidence(r, noise, self.energy, out)

    def _denoise(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        active = torch.sigmoid(-self.evidence(r, noise) - prior)[..., None]
        shrinkage = self._shrinkage(noise)
        gain = active * shrinkage
        mean = r * gain
        spread = (r * ((1 - active) * (shrinkage / by_row(noise)))).mH @ mean
        return mean, spread + torch.diag_embed(gain.sum(1))


class AWGNDenoiser(Denoiser):
    """An active row is √energy at every antenna, or twice that where two users share it.

    `sharing` is the prior odds of two users against one.
    """

    real = True

    def __init__(self, energy: float, sharing: float = 0.0) -> None:
        super().__init__(energy)
        self.sharing = require_real("sharing", sharing, 0)
        self.log_sharing = math.log(max(self.sharing, 1e-300))

    def _log_ratios(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """log p(r, n users | active)/p(r | idle) for n = 1 and 2."""
        match = r.real * (2 * math.sqrt(self.energy) / by_row(noise))
        match = match.sum(-1) if r.shape[-1] > 1 else match[..., 0]
        snr = (self.energy / by_row(noise)).sum(-1)
        single = match - (snr + math.log1p(math.exp(self.log_sharing)))
        return single, single + match + (self.log_sharing - 3 * snr)

    def _moments(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the number of users on each row."""
        single, double = self._log_ratios(r, noise)
        none, one, two = torch.stack([prior.expand_as(single), single, double]).softmax(0)
        return one + 2 * two, one * (none + two) + 4 * none * two

    def evidence(self, r: Tensor, noise: Tensor) -> Tensor:
        """The LLR log p(r | idle)/p(r | active), without the prior: [frames, columns]."""
        if self._fuses(r, noise):
            return self._evidence_by_frame(r, noise)
        return -torch.logaddexp(*self._log_ratios(r, noise))

    def variance(self, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
        """The posterior variance, [frames, columns, antennas]."""
        return (self.energy * self._moments(r, noise, prior)[1])[..., None].expand(r.shape)

    def has_kernel(self, antennas: int) -> bool:
        """For one antenna."""
        return antennas == 1

    def fused(self, r: Array, mean: Array, noise: Array, prior: Array, jacobian: Array) -> None:
        """The kernel."""
        jacobian[0, 0] = denoisers_kernel.awgn(
            r[0], float(noise[0]), prior, self.energy, self.log_sharing, mean[0]
        )

    def fused_evidence(self, r: Array, noise: Array, out: Array) -> None:
        """The kernel."""
        denoisers_kernel.awgn_evidence(r[0], float(noise[0]), self.energy, self.log_sharing, out)

    def _denoise(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        count, spread = self._moments(r, noise, prior)
        mean = (math.sqrt(self.energy) * count).to(r.dtype)[..., None].expand(r.shape)
        slope = self.energy * (spread[..., None] / by_row(noise)).sum(1)
        return mean, slope.to(r.dtype)[..., None].expand(-1, -1, r.shape[-1])


def by_row(noise: Tensor) -> Tensor:
    """[frames, 1 or columns, antennas]."""
    return noise if noise.ndim == 3 else noise[:, None]
