"""State evolution of the receiver, with the spread between frames of finitely many users.

The state is the SNR of a symbol of mean energy, and variances are in units of that energy. At SNR
s the users leave an interference I(s), so the next state is 1 / (noise + I(s)). The iteration gets
past s if noise < 1/s - I(s). A frame's own I is off by a Gaussian multiple of its deviation, and
the frame stalls at the first state that it cannot pass. No loop remains, so gradients are cheap.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.schemes.odma.transfer import WORDS, Transfer, transfer_of

#: The deviation that counts, over that at one state: a frame can stall at any of several.
SPREAD = 1.2
#: The PUPE that levels are designed for, a little under the benchmark's 0.05.
DESIGN_PUPE = 0.04
_STATES, _HALVINGS = 160, 11


class Evolution(NamedTuple):
    """One code at one load. Powers and shares are [..., levels], as `normalised` leaves them."""

    transfer: Transfer
    users: int | Tensor  #: a number, or [..., 1] for several loads at once
    width: int  #: positions in a stretch
    length: int  #: symbols in a word
    patterns: int

    @classmethod
    def of(cls, encoder: ODMAEncoder, users: int, words: int = WORDS) -> Self:
        """With curves that are measured on this many words."""
        patterns = encoder.patterns
        transfer = transfer_of(encoder, users, words)
        return cls(transfer, users, patterns.width, patterns.length, patterns.count)

    def trajectory(self, powers: Tensor, shares: Tensor, noise: float, dampings: Tensor) -> Tensor:
        """The interference that each step leaves in a mean frame, for `dampings` [steps]."""
        weights = self.users / self.width * shares * powers
        states = [weights.sum().expand(2)]  # what is left, and what is felt of it
        for damping in dampings:
            new = weights @ self.transfer.at(powers / (noise + states[-1][1]))
            # The new estimate's error is orthogonal to its distance from the old one.
            states.append(new[:2].lerp(states[-1], (1 - damping) ** 2))
        return torch.stack(states)[1:, 0]

    def pupe(self, powers: Tensor, shares: Tensor, noise: Tensor) -> Tensor:
        """At `noise` [...], over all frames."""
        return self._pupe(self._landscape(powers, shares), noise)

    def tolerated_noise(self, powers: Tensor, shares: Tensor, pupe: float = DESIGN_PUPE) -> Tensor:
        """The noise [...] at which that PUPE is reached; negative where interference forbids it."""
        landscape = self._landscape(powers, shares)
        gap = 2 / float(self.transfer.snr[len(self.transfer.snr) // 2])
        with torch.no_grad():
            low = landscape[0].amin(-1).clamp_max(0) - gap
            step = gap - low
            for _ in range(_HALVINGS):
                step = step / 2
                low = low + step * (self._pupe(landscape, low + step) < pupe)
        below, above = self._pupe(landscape, torch.stack([low, low + step]))
        return low + step * (pupe - below) / (above - below).detach().clamp_min(1e-6)

    def _landscape(self, powers: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At each state, the most noise that lets a mean frame pass, its deviation, and PUPE."""
        first, last = (math.log10(self.transfer.snr[end]) for end in (0, -1))
        states = torch.logspace(first - 0.6, last + 0.4, _STATES, device=powers.device).to(powers)
        powers, shares = powers[..., None, :], shares[..., None, :]
        _, harm, harm_squared, error = self.transfer.at(states[:, None] * powers).unbind(-1)
        mean = (shares * powers * harm).sum(-1)
        spread = ((shares * powers.square() * harm_squared).sum(-1) - mean.square()).clamp_min(0)
        variance = self.users * spread / self.width**2 + 2 / (self.width * self.length * states**2)
        shared = 1 - (1 - 1 / self.patterns) ** (self.users - 1)  # two users on one pattern
        lost = shared + (1 - shared) * (shares * error).sum(-1)
        return 1 / states - self.users / self.width * mean, SPREAD * variance.sqrt(), lost

    def _pupe(self, landscape: tuple[Tensor, Tensor, Tensor], noise: Tensor) -> Tensor:
        most, deviation, lost = landscape
        margin = ((most - noise[..., None]) / deviation).cummin(-1).values
        passes = (1 + (margin[..., :-1] + margin[..., 1:]).div(2 * math.sqrt(2)).erf()) / 2
        return lost[..., 0] + (passes * lost.diff()).sum(-1)
