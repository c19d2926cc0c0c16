"""What a receiver must know of a recording, and what a scheme can guess before decoding it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from diffura.inference.power import power
from diffura.schemes.link import Link


@dataclass(frozen=True)
class Levels:
    """A recording is `gain` times the channel's noise-free output, plus noise."""

    gain: complex  #: real on a fading channel, whose own gains hold any phase
    noise: float  #: the variance of a sample, in the recording's units
    users: float  #: an estimate, so not a whole number
    phase_is_guess: bool = False  #: whether to try other phases of `gain` if decoding goes badly

    @property
    def n0(self) -> float:
        """The noise variance once the gain is divided out."""
        return self.noise / abs(self.gain) ** 2


#: A scheme's `levels._target_`: (link, y [channel_uses, antennas], the gain if known) -> levels.
#: y has about unit power. Only the link's encoder and channel may be used.
LevelEstimator = Callable[[Link, Tensor, complex | None], Levels]


def codewords_worth(link: Link, y: Tensor, noise: float) -> float:
    """The power of y above the noise, in codewords of unit gain: users x |gain|²."""
    return max(float(power(y).mean()) - noise, 0) * link.channel_uses / link.message_bits


def gain_from_power(link: Link, y: Tensor, users: float, n0: float) -> float:
    """The gain at which this many users and this noise have the power of y."""
    expected = users * link.message_bits / link.channel_uses + n0
    return math.sqrt(float(power(y).mean()) / expected)
