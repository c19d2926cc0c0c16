"""A zero-mean Gaussian mixture over powers and covariances, and its fit to gains by EM."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura import seeding
from diffura.errors import require
from diffura.inference.power import power

STEPS = 20
#: This share of a user's power is taken to be white, so that no direction is ruled out.
WHITE = 0.01
#: One realisation in this many is held out. The eigenvalues are measured on those.
HELD_OUT = 4
#: A covariance is fitted only for every so many realisations an antenna.
SAMPLES_AN_ANTENNA = 6
_NEGLIGIBLE = 1e-3  # a realisation's share in a covariance
_BLOCK = 1024  # realisations whose likelihoods are worked out together


class Mixture(NamedTuple):
    """Gains are rows h, and E hᴴh of a component is its power times its shape's covariance."""

    directions: Tensor  #: complex [shapes, antennas, rank]: orthonormal eigenvectors
    spectra: Tensor  #: [shapes, rank + 1]: their eigenvalues, and that of all other directions
    powers: Tensor  #: [levels]
    log_weights: Tensor  #: [shapes, levels]

    @property
    def variances(self) -> Tensor:
        """Of each component in each part of the space, [shapes, levels, rank + 1]."""
        return self.spectra[:, None] * self.powers[:, None]

    @property
    def sizes(self) -> Tensor:
        """The dimensions of each part, [rank + 1]."""
        antennas, rank = self.directions.shape[1:]
        return torch.cat([self.powers.new_ones(rank), self.powers.new_full((1,), antennas - rank)])

    def covariance(self) -> Tensor:
        """E hᴴh of the whole mixture, complex [antennas, antennas]."""
        spectra = self.spectra * (self.log_weights.exp() @ self.powers)[:, None]
        scaled = self.directions * (spectra[:, :-1] - spectra[:, -1:])[:, None]
        white = spectra[:, -1].sum().expand(self.directions.shape[1])
        return (scaled @ self.directions.mH).sum(0) + white.diag()


def split_energy(r: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """r along the directions [..., shapes, rank]; its energy there, and last that of the rest."""
    z = (r @ directions.transpose(0, 1).flatten(1)).unflatten(-1, directions.shape[::2])
    energies = power(z)
    rest = power(r).sum(-1)[..., None, None] - energies.sum(-1, keepdim=True)
    return z, torch.cat([energies, rest.clamp_min(0)], -1)


def log_densities(mixture: Mixture, energies: Tensor, noise: Tensor | float = 0.0) -> Tensor:
    """log p(r, component) + antennas · log π, [..., shapes, levels], from `split_energy`."""
    total = mixture.variances + noise
    if total.shape[:-3] == energies.shape[:-2]:  # each row has its own noise
        misfit = (energies[..., None, :] / total).sum(-1)
    else:
        misfit = torch.einsum("...ck,...clk->...cl", energies, total.reciprocal())
    return mixture.log_weights - total.log() @ mixture.sizes - misfit


def fit_mixture(gains: Tensor, shapes: int, levels: int, rank: int) -> Mixture:
    """EM on complex [realisations, antennas]. With few of those, some shapes are copies.

    The eigenvalues of a sample covariance are spread too far, so the last steps take them from
    held-out realisations. Independent antennas then come out as independent.
    """
    require(gains.isfinite().all(), "the gains of a site must be finite")
    gains = gains[gains.any(1)].to(torch.complex64)
    count, antennas = gains.shape
    require(count >= 2 * HELD_OUT, f"a site needs at least {2 * HELD_OUT} gains, not {count}")
    gains = gains[torch.randperm(count, generator=seeding.generator("site"), device="cpu")]
    held, fitted = gains.tensor_split([count // HELD_OUT])
    used = min(max(count // (SAMPLES_AN_ANTENNA * antennas), 1), shapes)

    mixture = _first_guess(fitted, used, levels, rank)
    for step in range(STEPS):  # the first steps need only a few of the realisations
        some = fitted if step >= STEPS - 5 else fitted[: 2 * SAMPLES_AN_ANTENNA * antennas * used]
        mixture = _step(mixture, some, turning=True)
    for _ in range(3):
        mixture = _step(mixture, held, turning=False)

    places = torch.arange(shapes, device="cpu") % used
    log_weights = mixture.log_weights[places] - places.bincount()[places, None].log()
    return Mixture(mixture.directions[places], mixture.spectra[places], mixture.powers, log_weights)


def _first_guess(gains: Tensor, shapes: int, levels: int, rank: int) -> Mixture:
    """Each shape is that of the realisations near one, and those lie far apart."""
    energies = power(gains).mean(1)
    unit = (gains / energies.sqrt()[:, None])[:4096]
    covariances, covered = [], torch.zeros_like(unit.real[:, 0])
    for _ in range(shapes):
        centre = covered.argsort(stable=True)[len(unit) // (4 * shapes)]  # far, but no outlier
        near = unit[power(unit @ unit[centre].conj()).topk(-(-len(unit) // shapes)).indices]
        covariances.append(near.mH @ near / len(near))
        covered = covered.maximum(((unit @ covariances[-1]) * unit.conj()).real.sum(1))
    ends = energies.log().quantile(energies.new_tensor([0.002, 0.998]))
    steps = (torch.arange(levels, device="cpu") + 0.5) / levels
    powers, weights = ends[0].lerp(ends[1], steps).exp(), energies.new_zeros(shapes, levels)
    return Mixture(*_principal(torch.stack(covariances), rank), powers, weights)


def _principal(covariances: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    values, vectors = (each.flip(-1) for each in torch.linalg.eigh(covariances))
    spectra = torch.cat([values[:, :rank], values[:, rank:].mean(1, keepdim=True)], 1)
    return vectors[..., :rank], spectra.clamp_min(0) + WHITE


def _shares(mixture: Mixture, gains: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior of each realisation's component, and its `split_energy`."""
    energies = torch.cat([split_energy(b, mixture.directions)[1] for b in gains.split(_BLOCK)])
    fits = log_densities(mixture, energies)
    return fits.flatten(1).softmax(1).view(fits.shape), energies


def _step(mixture: Mixture, gains: Tensor, turning: bool) -> Mixture:
    """One step of EM, which changes the directions only if `turning`.

    Each estimate counts one more realisation, of a white user, so that none rests on nothing.
    """
    shares, energies = _shares(mixture, gains)
    directions, sizes, antennas = mixture.directions, mixture.sizes, gains.shape[1]
    counts, pulls = shares.sum(0), shares @ mixture.powers.reciprocal()
    members = counts.sum(1, keepdim=True) + 1
    if turning:
        covariances = torch.eye(antennas, dtype=gains.dtype, device="cpu").repeat(len(counts), 1, 1)
        for covariance, pull, share in zip(covariances, pulls.T, shares.sum(2).T, strict=True):
            own = share > _NEGLIGIBLE
            covariance += gains[own].mH @ (gains[own] * pull[own, None])
        directions, spectra = _principal(covariances / members[..., None], directions.shape[2])
    else:
        spectra = ((pulls[..., None] * energies).sum(0) / sizes + 1) / members + WHITE
    spectra = spectra / (spectra @ sizes / antennas)[:, None]
    heard = torch.einsum("ncl,n->l", shares, power(gains).mean(1))
    powers = (heard + mixture.powers) / (counts.sum(0) + 1)
    weights = counts + 0.1
    return Mixture(directions, spectra, powers, (weights / weights.sum()).log())
