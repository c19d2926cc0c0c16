"""The measured transfer curves of one user, alone in Gaussian noise."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.tail_biting import TailBitingCode
from diffura.kernels import flush_denormals
from diffura.schemes.odma.beliefs import belief, likeliest_word
from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.seeding import generator

#: The curves' points: the energy of a word over its coded bits and the noise's density, in dB.
GRID_DB = (-10, -7, -5.5, -4.5, -3.5, -2.5, -1.75, -1, -0.25, 0.5, 1.25, 2, 3, 5)
WORDS = 1024
_BATCH, _EDGE = 256, 1e-5


class Transfer(NamedTuple):
    """Curves over `snr`, a symbol's energy over the variance of the noise. All are [points]."""

    snr: Tensor
    variance: Tensor  #: the share of a user's energy that stays in the residual
    harm: Tensor  #: the same as others feel it: they give little weight to a noisy position
    harm_squared: Tensor  #: the mean over words of its square
    error: Tensor  #: the probability that the message is lost

    def at(self, snr: Tensor) -> Tensor:
        """The four curves at any `snr` [...], as [..., 4]. Logits are joined by straight lines."""
        grid, where = self.snr.to(snr).log(), snr.log()
        logits = torch.stack(self[1:], 1).to(snr).logit(_EDGE)
        left = (torch.searchsorted(grid, where.detach().contiguous()) - 1).clamp(0, len(grid) - 2)
        along = (where - grid[left]) / grid.diff()[left]
        return (logits[left] + along.clamp(-2, 3)[..., None] * logits.diff(dim=0)[left]).sigmoid()


def transfer_of(encoder: ODMAEncoder, users: int, words: int = WORDS) -> Transfer:
    """For the encoder's code, among as many patterns a user as this load leaves."""
    prior = prior_of(users, encoder.patterns.count)
    return _measured(encoder.generators, encoder.code.length, prior, words)


def prior_of(users: int, patterns: int) -> float:
    """A pattern's log-odds, to half a nat, so that near loads share their curves."""
    return round(2 * math.log(users / patterns)) / 2


@lru_cache(maxsize=32)
def _measured(generators: tuple[int | str, ...], length: int, prior: float, words: int) -> Transfer:
    """The code is linear, so the word of zeros stands for all. Every point has the same noise."""
    code, rows = TailBitingCode(generators, length, rescale=False), []
    source = generator("odma transfer")
    noise = torch.randn(words, length * code.outputs, generator=source, device="cpu")
    with torch.no_grad(), flush_denormals():
        for ebn0_db in GRID_DB:
            snr = noise.new_tensor(2 * 10 ** (ebn0_db / 10) / code.outputs)
            parts = [_of_words(code, snr, each, prior) for each in noise.split(_BATCH)]
            rows.append(torch.cat([snr[None], torch.cat(parts).mean(0)]))
    snrs, *curves = torch.stack(rows).unbind(1)
    return Transfer(snrs, *(curve.cummin(0).values for curve in curves))


def _of_words(code: TailBitingCode, snr: Tensor, noise: Tensor, prior: float) -> Tensor:
    """Each word's term of the four curves, [words, 4].

    The patterns that nobody sent need no run of their own. The posterior is calibrated, so a sum
    over all patterns is the sum over the sent ones, each divided by its probability.
    """
    field = snr + snr.sqrt() * noise
    found = belief(code, field, snr)
    odds = prior + found.energy + found.parity
    sent = (odds[:, None] - found.own).sigmoid()
    left = 1 - sent * found.extrinsic.tanh().square()
    harm = (left / (1 + snr * sent * left)).mean(1)
    lost = likeliest_word(code, field, snr)[0].any(1) | (odds < -2)
    return torch.stack([left.mean(1), harm, harm.square(), lost.to(harm)], 1)
