"""The measured transfer curves of one user, alone in Gaussian noise."""

import math
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from diffura.codes.tail_biting import TailBitingCode
from diffura.inference.on_off.beliefs import Code, belief, dimension_of, likeliest_word, signs_of
from diffura.kernels import flush_denormals, is_stock
from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.seeding import generator, random_bits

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


_of_codes: WeakKeyDictionary[Code, dict[object, Transfer]] = WeakKeyDictionary()


def transfer_of(encoder: ODMAEncoder, users: int, words: int = WORDS) -> Transfer:
    """For the encoder's code, among as many patterns a user as this load leaves."""
    prior = prior_of(users, encoder.patterns.count)
    code = encoder.code
    if isinstance(code, TailBitingCode) and not code.rescale and is_stock(code):
        return _of_generators(tuple(encoder.generators), code.length, prior, words)
    values = [each.detach().cpu().numpy().tobytes() for each in code.parameters()]
    key, known = (prior, words, hash(tuple(values))), _of_codes.setdefault(code, {})
    if key not in known:  # a user's decoder may favour the word of zeros
        bits = random_bits((words, dimension_of(code)), generator("odma transfer bits"))
        known[key] = _measured(code, prior, bits, encoder.amplitudes()[1])
    return known[key]


def prior_of(users: int, patterns: int) -> float:
    """A pattern's log-odds, to half a nat, so that near loads share their curves."""
    return round(2 * math.log(users / patterns)) / 2


@lru_cache(maxsize=32)
def _of_generators(
    generators: tuple[int | str, ...], length: int, prior: float, words: int
) -> Transfer:
    """The code is linear, so the word of zeros stands for all."""
    zeros = torch.zeros(words, length, device="cpu")
    return _measured(TailBitingCode(generators, length, rescale=False), prior, zeros.long(), zeros)


def _measured(code: Code, prior: float, bits: Tensor, like: Tensor) -> Transfer:
    """On the device and in the precision of `like`. Every point has the same noise."""
    bits, rows = bits.to(like.device), []
    with torch.no_grad(), flush_denormals():
        signs = signs_of(code, bits).to(like)
        noise = torch.randn(signs.shape, generator=generator("odma transfer"), device="cpu")
        batches = list(zip(*(x.split(_BATCH) for x in (bits, signs, noise.to(like))), strict=True))
        for ebn0_db in GRID_DB:
            snr = signs.new_tensor(2 * 10 ** (ebn0_db / 10) / (signs.shape[1] / bits.shape[1]))
            parts = [_of_words(code, snr, prior, *batch) for batch in batches]
            rows.append(torch.cat([snr[None], torch.cat(parts).mean(0)]).cpu())
    snrs, *curves = torch.stack(rows).unbind(1)
    return Transfer(snrs, *(curve.cummin(0).values for curve in curves))


def _of_words(
    code: Code, snr: Tensor, prior: float, bits: Tensor, signs: Tensor, noise: Tensor
) -> Tensor:
    """Each word's term of the four curves, [words, 4].

    The patterns that nobody sent need no run of their own. The posterior is calibrated, so a sum
    over all patterns is the sum over the sent ones, each divided by its probability.
    """
    field = snr * signs + snr.sqrt() * noise
    found = belief(code, field, snr)
    odds = prior + found.energy + found.parity
    sent = (odds[:, None] - found.own).sigmoid()
    left = 1 - sent * found.extrinsic.tanh().square()
    harm = (left / (1 + snr * sent * left)).mean(1)
    lost = (likeliest_word(code, field, snr)[0] != bits).any(1) | (odds < -2)
    return torch.stack([left.mean(1), harm, harm.square(), lost.to(harm)], 1)
