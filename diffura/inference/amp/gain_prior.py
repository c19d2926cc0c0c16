"""Priors of a user's gains: their base class, and a mixture over the user's power."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.errors import require_int
from diffura.inference.power import power
from diffura.parameters import Learnable

MAX_COMPONENTS = 64
_RANGE = 20.0  # of a logarithm


class _Free(Learnable):
    """Numbers without bounds, which start at zero."""

    def __init__(self, *shape: int) -> None:
        super().__init__(torch.zeros(shape, device="cpu"))

    def value(self) -> Tensor:
        """The numbers."""
        return self.raw.clone()


class GainPosterior(NamedTuple):
    """What r = h + Gaussian noise says of a user's gains h."""

    log_ratio: Tensor  #: [...]: log p(r | a user is there) / p(r | noise alone)
    mean: Tensor  #: of h, complex [..., antennas]
    variance: Tensor  #: of each entry of h, [..., antennas]


class GainModel(nn.Module):
    """The base class of what `receiver.gain_prior` takes. Only `forward` is required.

    The gains have unit mean power at each antenna.
    """

    #: Whether the steps of AMP ask only about the rows with the most energy, to save time.
    screened = False

    def forward(self, r: Tensor, noise: Tensor) -> GainPosterior:
        """r is complex [..., antennas], and the variance `noise` broadcasts to its shape."""
        raise NotImplementedError

    def log_ratio(self, r: Tensor, noise: Tensor) -> Tensor:
        """The first result of `forward`, where the others are not needed."""
        return self(r, noise)[0]

    @property
    def needs_start(self) -> bool:
        """Whether training calls `start` before its first step."""
        return False

    def start(self, gains: Tensor) -> None:
        """Fit the prior to many true gains, complex [realisations, antennas]."""

    def axes(self) -> Tensor | None:
        """A unitary U, if `forward` takes r U in place of r, and answers for h U."""
        return None

    def expected_power(self, energy: Tensor, antennas: int) -> Tensor:
        """The prior power of users whose estimated gains have this mean `energy`: [...]."""
        return torch.ones_like(energy)

    def loss(self, gains: Tensor) -> Tensor:
        """A term that training adds to its loss, from the true gains, complex [..., antennas]."""
        return gains.real.new_zeros(())


class GainPrior(GainModel):
    """h ~ Σ_c w_c CN(0, p_c R). Untrained, every p_c is 1 and R is I: Rayleigh fading.

    R is learned only if `antennas` is given. It is held as unitary axes and a power along each.
    With `by_likelihood`, a gradient reaches it through `loss` alone.
    """

    def __init__(
        self, components: int = 6, antennas: int | None = None, by_likelihood: bool = False
    ) -> None:
        super().__init__()
        self.by_likelihood = by_likelihood
        self.components = require_int("the components of a prior", components, 1, MAX_COMPONENTS)
        # Equal components would get equal gradients. The first entry moves them apart.
        self.log_powers, self.log_weights = _Free(1 + components), _Free(components)
        self.rotation = self.log_profile = None
        if antennas is not None and require_int("antennas", antennas) > 1:
            self.rotation, self.log_profile = _Free(antennas, antennas), _Free(antennas)

    def _read(self, part: Learnable) -> Tensor:
        return part.raw.detach() if self.by_likelihood else part.raw

    def mixture(self) -> tuple[Tensor, Tensor]:
        """log w and p, each [components]."""
        raw = self._read(self.log_powers)
        fan = torch.linspace(-2.0, 1.0, self.components, dtype=raw.dtype, device=raw.device)
        spread = torch.where(raw[0] < 0, -raw[0], raw[0])  # `abs` has no gradient at 0
        powers = (spread * fan + raw[1:]).clamp(-_RANGE, _RANGE).exp()
        return self._read(self.log_weights).log_softmax(0), powers

    def variances(self, width: int) -> Tensor:
        """Each component's variance along the axes, repeated to [components, width]."""
        powers = self.mixture()[1][:, None]
        if self.log_profile is None:
            return powers.expand(-1, width)
        profile = (2 * self._read(self.log_profile)).clamp(-_RANGE, _RANGE).exp()
        return powers * (profile / profile.mean()).repeat(width // len(profile))

    def forward(self, r: Tensor, noise: Tensor) -> GainPosterior:
        """The posterior, along the axes."""
        variances, energies, noise = self.variances(r.shape[-1]), power(r), noise[..., None, :]
        shrinkage = variances / (variances + noise)
        fits = (energies[..., None, :] * shrinkage / noise - torch.log1p(variances / noise)).sum(-1)
        fits = fits + self.mixture()[0]
        shares = fits.softmax(-1)[..., None]
        kept = (shares * shrinkage).sum(-2)
        spread = (shares * (shrinkage - kept[..., None, :]).square()).sum(-2)
        variance = kept * noise[..., 0, :] + spread * energies
        return GainPosterior(fits.logsumexp(-1), r * kept, variance)

    def axes(self) -> Tensor | None:
        """The unitary U, complex [antennas, antennas], for which h U has uncorrelated entries."""
        if self.rotation is None:
            return None
        raw = self._read(self.rotation) / (4 * math.sqrt(len(self.rotation.raw)))
        skew = torch.complex(raw - raw.mT, raw + raw.mT)
        unit = torch.eye(len(raw), dtype=skew.dtype, device=raw.device)
        return torch.linalg.solve_ex(unit + skew, unit - skew).result  # the Cayley transform

    def expected_power(self, energy: Tensor, antennas: int) -> Tensor:
        """The geometric mean of p, given the mean `energy` an antenna of each user: [...]."""
        log_weights, powers = self.mixture()
        fits = log_weights - antennas * (powers.log() + energy[..., None] / powers)
        return (fits.softmax(-1) @ powers.log()).exp()

    def loss(self, gains: Tensor) -> Tensor:
        """The negative log-likelihood of true gains, complex [..., antennas], for each entry.

        Added to a training loss, it fits the prior in far fewer steps than the errors alone do.
        """
        prior = copy.copy(self)
        prior.by_likelihood = False
        variances, energies = prior.variances(gains.shape[-1]), power(turn(gains, prior.axes()))
        fits = prior.mixture()[0] - variances.log().sum(-1) - energies @ variances.reciprocal().mT
        return -fits.logsumexp(-1).mean() / gains.shape[-1]


def turn(x: Tensor, axes: Tensor | None) -> Tensor:
    """x U, for each run of `antennas` entries of the last axis."""
    if axes is None:
        return x
    return (x.reshape(-1, len(axes)) @ axes).view(x.shape)
