"""Blind levels of ODMA with polar codes, from the energy on each pattern."""

import cmath
import math

import torch
from torch import Tensor

from diffura.codes.on_off import to_real
from diffura.codes.polar_decoder import PolarDecoder
from diffura.schemes.levels import Levels, codewords_worth
from diffura.schemes.odma_polar.encoder import ODMAPolarEncoder
from diffura.schemes.odma_polar.link import ODMAPolarLink

#: In standard deviations of an idle pattern's energy: where a pattern begins to count for the
#: phase, and the least that a user is taken to add.
STANDS_OUT, FAINTEST = 2.0, 2.5
EM_STEPS = 15
#: The strongest patterns are decoded with either sign, with this list.
SIGN_PATTERNS, SIGN_LIST = 16, 64


def estimate_levels(link: ODMAPolarLink, y: Tensor, gain: complex | None = None) -> Levels:
    """Fit a mixture to the patterns' energies in y, complex [channel_uses, antennas]."""
    encoder, length = link.encoder, link.encoder.code.length
    turn = gain / abs(gain) if gain else _axis(encoder, y.mean(1))
    samples = to_real(y.mean(1) / turn)
    squares = samples.square()
    spread = max(float(squares.std()), 1e-12) * math.sqrt(length)
    energies = encoder.patterns.totals(squares[None] - squares.mean())[0] / spread
    # What a user of unit gain adds to its pattern, above the mean that it raises too.
    unit = link.message_bits * (1 - length / len(samples)) / spread
    if gain:
        starts = energies.new_full((1,), unit * abs(gain) ** 2)
    else:
        ranks = 2 ** torch.arange(encoder.design.pattern_bits - 1 or 1, device=y.device) - 1
        starts = energies.sort(descending=True).values[ranks].clamp_min(FAINTEST)
    powers = encoder.amplitudes.square() * length / link.message_bits
    added, users = _fit(energies, _idle(squares, energies, length), powers, starts, bool(gain))
    received = codewords_worth(link, y, 0)
    noise = max(received - users * added / unit, 1e-3 * received) * link.message_bits / len(y)
    if gain:
        return Levels(gain, noise, users)
    size = math.sqrt(added / unit)
    votes = _votes(encoder, samples * size / squares.mean(), energies)
    return Levels(math.copysign(size, votes) * turn, noise, users, phase_is_guess=abs(votes) < 2)


def _axis(encoder: ODMAPolarEncoder, y: Tensor) -> complex:
    """The gain's phase up to its sign: y² has twice that phase at a real part that is in use."""
    powers = y.abs().square().repeat_interleave(2)
    squares = torch.view_as_real(torch.stack([y.square(), -y.square()], 1).flatten()).T
    energies, real, imaginary = encoder.patterns.totals(torch.cat([powers[None], squares]))
    weights = (energies - energies.mean() - STANDS_OUT * energies.std()).clamp_min(0)
    return cmath.rect(1, math.atan2(float(weights @ imaginary), float(weights @ real)) / 2)


def _idle(squares: Tensor, energies: Tensor, length: int) -> Tensor:
    """The log-density of `energies` on idle patterns: a Gamma law, for its tail of false users."""
    scaled = (squares - squares.mean()) / squares.std().clamp_min(1e-12)
    shape = 4 * length / max(float(scaled.pow(3).mean()), 1) ** 2
    values = (shape + energies * math.sqrt(shape)).clamp_min(1e-3)
    return (shape - 1) * values.log() - values - math.lgamma(shape) + math.log(shape) / 2


def _fit(
    energies: Tensor, idle: Tensor, powers: Tensor, starts: Tensor, fixed: bool
) -> tuple[float, float]:
    """What a user of mean power adds, and the users, by EM from the best of `starts`.

    A pattern has a Poisson number of users, up to 2. Each also adds to its energy's variance.
    """
    counts = torch.arange(3, device=energies.device).to(energies)[:, None, None]
    variances, shares = 1 + counts / 2, counts * powers
    added = starts[:, None]  # [starts, 1]
    rate = (energies > added).to(energies).mean(1, keepdim=True) + 1 / len(energies)
    for _ in range(EM_STEPS):
        errors = (energies - added * (shares - rate)).square() / variances
        densities = idle.where(counts == 0, -(errors + (2 * math.pi * variances).log()) / 2)
        joint = counts * rate.log() - rate - (counts + 1).lgamma() + densities
        posterior = joint.softmax(0)
        rate = (posterior * counts).sum(0).mean(1, keepdim=True).clamp_min(1e-9)
        if not fixed:
            slopes = posterior * shares / variances
            weight = (slopes * (shares - rate)).sum((0, 2)).clamp_min(1e-12)
            added = ((slopes * energies).sum((0, 2)) / weight).clamp_min(FAINTEST)[:, None]
    best = joint.logsumexp(0).sum(1).argmax()
    return float(added[best]), float(rate[best]) * len(energies)


def _votes(encoder: ODMAPolarEncoder, scaled: Tensor, energies: Tensor) -> int:
    """How many more words pass the CRC as they are than negated; `scaled` is gain x y / σ²."""
    patterns = energies.topk(min(SIGN_PATTERNS, len(energies))).indices
    llr = 2 * encoder.amplitudes[patterns, None] * scaled[encoder.patterns.positions(patterns)]
    passed = PolarDecoder(encoder.code, SIGN_LIST).decide(torch.stack([llr, -llr])).passed
    return int(passed[0].sum() - passed[1].sum())
