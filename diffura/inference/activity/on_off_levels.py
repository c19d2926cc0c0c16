"""The gain, noise and user count of a frame of real symbols on on-off patterns, before decoding."""

import cmath
import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.on_off import OnOffPatterns, to_real

_KEPT, _STRONGEST, _ROUNDS = 8192, 16, 100


class PatternLevels(NamedTuple):
    """y = gain x the sum of the words + noise."""

    gain: complex  #: up to its sign, which energies do not show
    noise: float  #: the variance of a complex sample
    users: float
    strongest: Tensor  #: int64: a few patterns with the most energy


def pattern_levels(
    patterns: OnOffPatterns, y: Tensor, energies: Tensor, gain: complex | None = None
) -> PatternLevels:
    """Fit the patterns' mean energies in y, complex [uses / 2], as a mixture of sent and unsent.

    `energies` [count] is that of a symbol on each pattern, at unit gain. Each part of the mixture
    is a gamma density with the mean and the variance that the frame's own samples give it.
    """
    turn = gain / abs(gain) if gain else _turn(patterns, y)
    squares = to_real(y / turn).square()
    totals = patterns.totals(squares[None])[0]
    index, weights = _sample(totals)
    used = squares[: patterns.length * patterns.width].double()
    power = max(float(used.mean()), 1e-30)
    spread = max(float(used.var()) / power**2, 1e-3)
    seen = (totals[index].double() / patterns.length / power).clamp_min(1e-9)
    adds = energies[index].double() * (1 - 1 / patterns.width)  # the rest is in `power`
    most = patterns.width / float(energies.mean())  # users x size, if there were no noise
    size = abs(gain) ** 2 / power if gain else max(float((seen[0] - 1) / adds[0]), 1e-3)
    unsent = _log_gamma(seen, seen.new_ones(()), seen.new_tensor(spread / patterns.length))
    users = 1.0
    for _ in range(_ROUNDS):
        sent = _log_gamma(seen, 1 + size * adds, (spread + 4 * size * adds) / patterns.length)
        prior = math.log(min(max(users, 0.1), most / size) / patterns.count)
        chance = (sent - unsent + prior).sigmoid() * weights
        users = float(chance.sum())
        if not gain and users > 0.1:
            size = max(float((chance * adds) @ (seen - 1) / (chance @ adds.square())), 1e-3)
    noise = 2 * power * max(1 - users * size / most, 1e-3)
    gain = gain or turn * math.sqrt(size * power)
    return PatternLevels(gain, noise, users, index[:_STRONGEST])


def _sample(totals: Tensor) -> tuple[Tensor, Tensor]:
    """The strongest patterns in order, a few of the rest, and how many each one stands for."""
    top = totals.topk(min(_KEPT, len(totals)))
    stride = max(len(totals) // _KEPT, 1)
    rest = torch.arange(0, len(totals), stride, device=totals.device)
    weights = [torch.ones_like(top.indices), stride * (totals[rest] < top.values[-1])]
    return torch.cat([top.indices, rest]), torch.cat(weights)


def _turn(patterns: OnOffPatterns, y: Tensor) -> complex:
    """The gain's direction. On a sent pattern, y² leans towards ± its square, by the part of y."""
    leaning = torch.stack([y * y, -y * y], -1).flatten()
    size, real, imaginary = patterns.totals(
        torch.stack([leaning.abs(), leaning.real, leaning.imag])
    )
    lean, size = torch.complex(real, imaginary), size - size.mean()
    energy, turn = size + lean.abs(), 1 + 0j
    for _ in range(3):
        top = energy.topk(min(_STRONGEST, patterns.count))
        weights = (top.values / top.values[0].clamp_min(1e-30)).clamp_min(0) ** 4
        turn = cmath.rect(1, cmath.phase(complex((weights * lean[top.indices]).sum())) / 2)
        energy = size + (lean / turn**2).real
    return turn


def _log_gamma(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    shape, scaled = mean.square() / variance, x * mean / variance
    return shape * scaled.log() - scaled - shape.lgamma()  # less log x, which both parts share
