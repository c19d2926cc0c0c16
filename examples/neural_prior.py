"""A neural prior of the gains, for `receiver.gain_prior=neural_prior.Net`.

A network corrects the log-likelihood ratio of Rayleigh fading. Its gradient gives the posterior
mean (Tweedie's formula), so the odds and the mean agree, as the list search needs.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from diffura.inference import GainModel
from diffura.seeding import complex_normal, generator

BATCH = 128
NOISE_RANGE = (0.05, 5.0)  # of the variances in `start`


class Net(GainModel):
    """It sees the energies of r along `beams` learned directions, and the noise's mean variance."""

    screened = True

    def __init__(self, antennas: int, beams: int = 128, width: int = 96, steps: int = 4000) -> None:
        super().__init__()
        self.steps = steps
        self.beams = nn.Parameter(torch.randn(antennas, beams, dtype=torch.complex64))
        hidden = (nn.Linear(beams + 1, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.layers, self.heads = nn.Sequential(*hidden), nn.Linear(width, 2, bias=False)
        nn.init.zeros_(self.heads.weight)

    def corrections(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Of the log-likelihood ratio and of the variance's logarithm, each [..., 1]."""
        share, antennas = 1 / (1 + noise), r.shape[-1]
        along = r @ self.beams
        energies = (along.real.square() + along.imag.square()) * (share / antennas)
        inputs = torch.cat([energies.log1p(), 4 * share.expand(*r.shape[:-1], 1)], -1)
        odds, log_variance = self.heads(self.layers(inputs)).chunk(2, -1)
        return antennas * share * odds, log_variance

    def forward(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood ratio, the posterior mean and its variance."""
        noise, learning = noise.mean(-1, keepdim=True), torch.is_grad_enabled()
        with torch.enable_grad():
            probe = torch.zeros_like(r, requires_grad=True)
            odds, log_variance = self.corrections(r + probe, noise)
            (slope,) = torch.autograd.grad(odds.sum(), probe, create_graph=learning)
        variance = noise / (1 + noise) * log_variance.exp()
        return rayleigh(r, noise) + odds[..., 0], r / (1 + noise) + noise * slope / 2, variance

    def log_ratio(self, r: Tensor, noise: Tensor) -> Tensor:
        """It needs no gradient."""
        noise = noise.mean(-1, keepdim=True)
        return rayleigh(r, noise) + self.corrections(r, noise)[0][..., 0]

    @property
    def needs_start(self) -> bool:
        """Whether it is still Rayleigh fading."""
        return not self.heads.weight.any()

    def start(self, gains: Tensor) -> None:
        """Learn to denoise true gains, and to tell them from those of Rayleigh fading."""
        source, (low, high) = generator("neural prior"), map(math.log, NOISE_RANGE)
        self.beams.data.copy_(gains[:: len(gains) // self.beams.shape[1]][: self.beams.shape[1]].mH)
        optimizer = torch.optim.Adam(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, self.steps, pct_start=0.1)
        for _ in range(self.steps):
            true = gains[torch.randint(len(gains), (BATCH,), generator=source)]
            noise = (
                (low + (high - low) * torch.rand(BATCH, 1, generator=source)).exp().to(true.real)
            )
            added, white = complex_normal((2, *true.shape), source).to(true)
            log_ratio, mean, variance = self(r := true + noise.sqrt() * added, noise)
            error = (mean - true).abs().square().mean(-1, keepdim=True) / variance
            other = self.corrections((1 + noise).sqrt() * white, noise)[0]
            confusion = softplus(rayleigh(r, noise) - log_ratio).mean() + softplus(other).mean()
            optimizer.zero_grad()
            ((error + variance.log()).mean() + 0.3 * confusion).backward()
            optimizer.step()
            schedule.step()
        optimizer.zero_grad()


def rayleigh(r: Tensor, noise: Tensor) -> Tensor:
    """The log-likelihood ratio of a user with independent gains against none."""
    energy = r.real.square() + r.imag.square()
    return (energy / (noise * (1 + noise)) - torch.log1p(1 / noise)).sum(-1)
