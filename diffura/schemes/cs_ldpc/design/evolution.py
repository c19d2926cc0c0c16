"""State evolution of the enhanced receiver on Rayleigh fading, with the code in the loop.

The state is the variance of a data sample that soft cancellation leaves: noise, unknown symbols and
channel errors. It gives each user a channel estimate, from its preamble and its soft symbols, and
an SNR across the antennas. The code turns that into soft symbols again. Every state is the fixed
point of one noise level, and the receiver gets past it if the noise is less. So no loop over the
receiver's steps remains, and gradients are cheap.
"""

import math
from typing import NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor
from torch.nn.functional import pad
from torch.special import gammainc

from diffura.codes.ldpc_exit import snr_of
from diffura.codes.ldpc_finite import Curves, curves_of

#: The idle preambles that the receiver tries in all, beside one for every other user.
SPARE = 400
#: The share of the users on a common preamble that are lost for it.
COLLISION_LOSS = 0.15
_STATES, _ROUNDS = 40, 8


class Transmitter(NamedTuple):
    """What is learned. Leading axes run over several designs; the sizes need not be whole."""

    degrees: Tensor  #: [..., degrees]: the fractions of the bits with degree 1, 2, ...
    power_split: Tensor  #: [...], like the others
    code_length: Tensor
    preamble_length: Tensor


class Landscape(NamedTuple):
    """From the first state to the last. All are [..., states]."""

    noise: Tensor  #: the most n0 that lets the receiver pass; negative if interference forbids it
    errors: Tensor  #: misses plus false alarms


class Evolution(NamedTuple):
    """One setting. It computes on the CPU, in double precision."""

    users: float
    antennas: int
    message_bits: int
    channel_uses: int
    preamble_bits: int

    def tolerated_noise(self, transmitter: Transmitter, errors: float) -> Tensor:
        """The n0 [...] up to which there are at most so many errors; negative if at none."""
        noise, lost = self.landscape(transmitter, errors)
        excess = (lost / errors).log()
        last = ((excess > 0).cumprod(-1).sum(-1, keepdim=True) - 1).clamp(0, _STATES - 2)
        ends = torch.cat([last, last + 1], -1)
        (before, after), pair = excess.gather(-1, ends).unbind(-1), noise.gather(-1, ends)
        along = before / (before - after).clamp_min(1e-3)
        reached = pair[..., 0].lerp(pair[..., 1], along)
        on_the_way = torch.arange(_STATES, device="cpu") <= last
        narrowest = torch.where(on_the_way, noise, torch.inf).amin(-1)
        return reached.minimum(narrowest)

    def landscape(self, transmitter: Transmitter, errors: float) -> Landscape:
        """The states up to a few dB past the one at which fading allows so few errors."""
        degrees, split, length, rows = (each.cpu().double() for each in transmitter)
        dimension, antennas = self.message_bits - self.preamble_bits, self.antennas
        curves = curves_of(degrees, length, dimension)
        span_db = 7 - 10 * math.log10(gammaincinv(antennas, errors / 2) / antennas)
        above_capacity = torch.logspace(-0.15, span_db / 10, _STATES, device="cpu").double()
        snr = snr_of(dimension / length)[..., None] * above_capacity  # of a mean, known channel
        head, data = (self.message_bits * share[..., None] for share in (split, 1 - split))
        state = 2 * antennas * data / length[..., None] / snr
        head_load = self.users * head / rows[..., None]
        data_load = self.users * data / (self.channel_uses - rows[..., None])
        collided = COLLISION_LOSS * (1 - (1 - 2.0**-self.preamble_bits) ** (self.users - 1))

        # An idle preamble's energy is Gamma(antennas), and a sent one's is 1 + SNR times that.
        passed_over = max(1 - (SPARE + self.users / 2) / 2**self.preamble_bits, 1e-9)
        least_energy = float(gammaincinv(antennas, passed_over))
        left = error = torch.full_like(state, 0.5)
        for _ in range(_ROUNDS):
            heard = head / ((state - data_load * left).clamp_min(0) + head_load * error + 1e-9)
            untried = gammainc(heard.new_tensor(float(antennas)), least_energy / (1 + heard))
            means = _over_users(curves, snr, heard, data / state, antennas)
            left, error, lost = (1 - (1 - collided) * (1 - untried) * (1 - mean) for mean in means)
        return Landscape(state - data_load * left, lost.clamp_min(1e-15))


def _over_users(
    curves: Curves, snr: Tensor, head: Tensor, data: Tensor, antennas: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The share of a user's data that stays in the residual, its channel's error, and its errors.

    `head` and `data` are the SNRs of the two parts at one antenna, and all are [..., states]. A
    user climbs the code's curve as far as its gain allows, which holds its fading and its luck.
    """
    own, doubt, errors = (curve[..., None, :] for curve in curves[:3])
    error = 1 / (1 + head[..., None] + (1 - doubt) * data[..., None])
    gain = (own / (snr[..., None] * (1 - error))).cummax(-1).values
    shape = 1 / (1 / antennas + curves.luck)
    below = gammainc(gain.new_tensor(shape), shape * gain)
    shares = pad(below, (1, 0)).diff(append=torch.ones_like(below[..., :1]))
    power = 1 + (gain - 1) * shape / antennas
    doubt = doubt * errors.clamp_max(1)  # a decoded codeword is subtracted as it is
    error = 1 / (1 + head[..., None] + (1 - doubt) * data[..., None])

    def mean(values: Tensor) -> Tensor:
        ends = torch.cat([values[..., :1], values, values[..., -1:]], -1)
        return (shares * (ends[..., 1:] + ends[..., :-1])).sum(-1) / 2

    return mean(error + (1 - error) * doubt * power), mean(error), mean(errors)
