"""The prior of a site: a Gaussian mixture over a user's power and covariance across the antennas.

A covariance has a few eigenvectors and is white in the rest of the space. So it splits the space
into `rank` + 1 parts, and the posterior scales each part of r by a factor of its own.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from diffura.errors import DiffuraError, require_int, require_memory
from diffura.inference.amp.gain_prior import MAX_COMPONENTS, GainModel, GainPosterior
from diffura.inference.amp.site_em import Mixture, fit_mixture, log_densities, split_energy
from diffura.inference.fused import site_kernel
from diffura.inference.power import power
from diffura.kernels import is_stock, use_kernels
from diffura.kernels.gradients import needs_gradient, recomputed

MAX_SHAPES = 256
_RANGE = 20.0  # of a logarithm


class _Tables(NamedTuple):
    """What follows from the parameters."""

    mixture: Mixture  #: along `axes`
    axes: Tensor | None
    squares: Tensor  #: [shapes, parts, antennas]: each antenna's share in a part's noise
    arrays: Any = None  #: for the kernel


class SitePrior(GainModel):
    """h ~ Σ w_cl CN(0, p_l R_c), over `shapes` covariances R_c and `levels` powers p_l.

    R_c has `rank` eigenvectors; `antennas` - 1 gives any covariance. Untrained, the prior is
    Rayleigh fading. `start` fits it by EM. With `taps`, h holds the gains of all taps.
    """

    screened = True

    def __init__(
        self,
        antennas: int,
        shapes: int = 16,
        levels: int = 8,
        rank: int | None = None,
        taps: int = 1,
    ) -> None:
        super().__init__()
        self.taps = require_int("taps", taps)
        self.width = width = require_int("antennas", antennas) * taps
        require_int("receiver.gain_prior.shapes", shapes, 1, MAX_SHAPES)
        require_int("receiver.gain_prior.levels", levels, 1, MAX_COMPONENTS)
        if rank is None:
            rank = min(width - 1, max(12, math.ceil(0.4 * width)), 64)
        require_int("receiver.gain_prior.rank", rank, 0, width - 1)
        require_memory(f"a prior with {shapes} covariances", 64 * shapes * width**2)
        # Entries of unit size, so that one learning rate suits all four.
        unit = torch.eye(width, rank, dtype=torch.complex64, device="cpu") * math.sqrt(width)
        self.directions = nn.Parameter(torch.view_as_real(unit).repeat(shapes, 1, 1, 1))
        self.log_spectra = nn.Parameter(torch.zeros(shapes, rank + 1, device="cpu"))
        self.log_powers = nn.Parameter(torch.zeros(levels, device="cpu"))
        self.log_weights = nn.Parameter(torch.zeros(shapes, levels, device="cpu"))
        self._kept: tuple[list[Tensor], _Tables] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": None}

    def mixture(self) -> Mixture:
        """The components, at the antennas."""
        directions = torch.view_as_complex(self.directions)
        spectra, powers = (
            each.clamp(-_RANGE, _RANGE).exp() for each in (self.log_spectra, self.log_powers)
        )
        log_weights = self.log_weights - self.log_weights.logsumexp((0, 1))
        return Mixture(torch.linalg.qr(directions).Q, spectra, powers, log_weights)

    @property
    def needs_start(self) -> bool:
        """Whether it is still Rayleigh fading."""
        return not (self.log_spectra.any() or self.log_powers.any())

    @torch.no_grad()
    def start(self, gains: Tensor) -> None:
        """Fit the mixture by EM to true gains, complex [realisations, antennas]."""
        self._require_width(gains)
        shapes, levels = self.log_weights.shape
        found = fit_mixture(gains.flatten(0, -2).cpu(), shapes, levels, self.directions.shape[2])
        self.directions.copy_(torch.view_as_real(found.directions) * math.sqrt(self.width))
        self.log_spectra.copy_(found.spectra.log())
        self.log_powers.copy_(found.powers.log())
        self.log_weights.copy_(found.log_weights)

    def forward(self, r: Tensor, noise: Tensor) -> GainPosterior:
        """The posterior, along the axes.

        It is exact in white noise, but that the doubt between the components is spread over the
        antennas like the rest of the variance. Otherwise each part has its mean noise.
        """
        if use_kernels(r) and is_stock(self):
            return self._compiled(r, noise, moments=True)
        self._require_width(r)
        return recomputed(partial(_posterior, self._tables()), r, noise)

    def log_ratio(self, r: Tensor, noise: Tensor) -> Tensor:
        """That of `forward`, in half its time."""
        if not is_stock(self):
            return super().log_ratio(r, noise)
        if use_kernels(r):
            return self._compiled(r, noise, moments=False).log_ratio
        self._require_width(r)
        return _fits(self._tables(), r, noise)[0].logsumexp((-2, -1)) + _idle(r, noise)

    def axes(self) -> Tensor | None:
        """The eigenvectors of the mean covariance, along which interference is uncorrelated."""
        return self._fixed_tables().axes

    def expected_power(self, energy: Tensor, antennas: int) -> Tensor:
        """The geometric mean of the power, given the mean `energy` an antenna of each user."""
        mixture = self._fixed_tables().mixture
        powers = (mixture.variances @ mixture.sizes).flatten() / self.width
        fits = mixture.log_weights.flatten() - antennas * (
            powers.log() + energy[..., None] / powers
        )
        return (fits.softmax(-1) @ powers.log()).exp()

    def _compiled(self, r: Tensor, noise: Tensor, moments: bool) -> GainPosterior:
        self._require_width(r)
        rows = r.reshape(-1, self.width).resolve_conj().contiguous().numpy(force=True)
        noise = noise.to(torch.float32).expand(*r.shape[:-1], noise.shape[-1])
        noises = noise.reshape(len(rows), noise.shape[-1]).contiguous().numpy(force=True)
        shape = r.shape if moments else (0, self.width)
        mean, variance = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        log_ratio, tables = np.empty(r.shape[:-1], np.float32), self._fixed_tables().arrays
        flat = (mean.reshape(-1, self.width).view(np.float32), variance.reshape(-1, self.width))
        site_kernel.posterior(rows.view(np.float32), noises, tables, log_ratio.reshape(-1), *flat)
        return GainPosterior(*map(torch.from_numpy, (log_ratio, mean, variance)))

    def _require_width(self, x: Tensor) -> None:
        if x.shape[-1] != self.width:
            raise DiffuraError(f"the site's prior is for {self.width} antennas, not {x.shape[-1]}")

    def _tables(self) -> _Tables:
        fixed = self._fixed_tables()
        return _along(self.mixture(), fixed.axes) if needs_gradient(self) else fixed

    def _fixed_tables(self) -> _Tables:
        """Without a gradient. They are worked out again only once a parameter has changed."""
        now = [self.directions, self.log_spectra, self.log_powers, self.log_weights]
        if self._kept is None or not is_stock(self) or not all(map(_same, now, self._kept[0])):
            with torch.inference_mode(False), torch.no_grad():
                mixture = self.mixture()
                axes = None if self.taps > 1 else torch.linalg.eigh(mixture.covariance())[1]
                tables = _along(mixture, None if axes is None else axes.contiguous())
                self._kept = [each.clone() for each in now], _with_arrays(tables)
        return self._kept[1]


def _fits(tables: _Tables, r: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """Each component's log-density; r along its directions; its parts' energy and noise."""
    z, energies = split_energy(r, tables.mixture.directions)
    noises = noise[..., None, None]
    if noise.shape[-1] > 1:
        noises = torch.einsum("...m,ckm->...ck", noise, tables.squares)[..., None, :]
    return log_densities(tables.mixture, energies, noises), z, energies, noises


def _posterior(tables: _Tables, r: Tensor, noise: Tensor) -> GainPosterior:
    (mixture, _, squares, _), (fits, z, energies, noises) = tables, _fits(tables, r, noise)
    log_ratio = fits.logsumexp((-2, -1))
    shares = fits.flatten(-2).softmax(-1).view(fits.shape)

    # A factor's excess over that of Rayleigh fading keeps its precision at any SNR.
    level = noise.mean(-1, keepdim=True)
    variances, scale = mixture.variances, level[..., None, None]
    each = torch.addcmul(-noises / (1 + scale), variances, scale / (1 + scale))
    each = each / (variances + noises)
    weighted = shares[..., None] * each
    excess, second = weighted.sum(-2), (weighted * each).sum(-2)
    rest, directions = excess[..., -1:], mixture.directions.transpose(0, 1).flatten(1)
    moved = (z * (excess[..., :-1] - rest)).flatten(-2) @ directions.mH + rest.sum(-2) * r
    slope = 1 / (1 + level) + (excess * mixture.sizes).flatten(-2) @ squares.flatten(0, 1)
    within = noise * slope.clamp_min(0)
    between = ((second * energies).sum((-2, -1)) - power(moved).sum(-1)).clamp_min(0)
    variance = within * (1 + between / (within.sum(-1) + 1e-30))[..., None]
    return GainPosterior(log_ratio + _idle(r, noise), moved + r / (1 + level), variance)


def _idle(r: Tensor, noise: Tensor) -> Tensor:
    """Minus the log-density of noise alone."""
    return (power(r) / noise + noise.log()).sum(-1)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and a.equal(b)


def _along(mixture: Mixture, axes: Tensor | None) -> _Tables:
    directions = mixture.directions if axes is None else axes.mH @ mixture.directions
    squares = power(directions).mT
    rest = (1 - squares.sum(1, keepdim=True)).clamp_min(0) / mixture.sizes[-1]
    return _Tables(mixture._replace(directions=directions), axes, torch.cat([squares, rest], 1))


def _with_arrays(tables: _Tables) -> _Tables:
    mixture = tables.mixture
    if tables.squares.device.type != "cpu":
        return tables
    rows = mixture.directions.mT.flatten(0, 1)  # the real form of the product r U
    pairs = torch.view_as_real(torch.stack([rows.conj(), 1j * rows.conj()], 1))
    matrices = (pairs.flatten(2).flatten(0, 1)[None], tables.squares.flatten(0, 1)[None])
    parts = (*matrices, mixture.variances, mixture.sizes, mixture.log_weights)
    return tables._replace(arrays=tuple(np.array(p.numpy(), np.float32, order="C") for p in parts))
