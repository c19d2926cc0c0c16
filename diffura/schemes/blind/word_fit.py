"""Least-squares gains of decoded words: which of them a recording supports, and what is left."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.channels.multipath import tap_responses
from diffura.errors import require_memory
from diffura.inference.power import power
from diffura.schemes.base import Encoder

#: No receiver weighs more than about 2 to this power of the possible words.
SEARCHED_BITS = 50


class WordFit(NamedTuple):
    """y = Σ codeword x gain + residual."""

    bits: Tensor  #: int64 [words, message_bits]
    gains: Tensor  #: complex [words, antennas]
    residual: Tensor  #: complex [channel_uses, antennas], at the power it would have with no fit


def fit_words(encoder: Encoder, bits: Tensor, y: Tensor) -> WordFit:
    """Fit the words [words, message_bits] to y, and drop those that explain too little of it.

    The weakest goes first and the rest are fitted again, so of two nearly equal words one stays.
    A word must add more log-likelihood than the best word that a search finds in noise.
    """
    uses, antennas = y.shape
    if len(bits) == 0:
        return WordFit(bits, y[:0], y)
    bits = bits.unique(dim=0)
    require_memory(f"fitting {len(bits)} words", 40 * len(bits) * (uses + len(bits)))
    x = encoder(bits[None])[0]
    ridge = 1e-5 * encoder.message_bits * torch.eye(len(bits), device=y.device)
    inverse = torch.linalg.inv((x.conj() @ x.mT + ridge).cdouble())
    matches, energy = (x.conj() @ y).cdouble(), float(power(y).sum())
    needed = (
        antennas + 4 * math.sqrt(antennas) + min(encoder.message_bits, SEARCHED_BITS) * math.log(2)
    )
    kept = torch.arange(len(bits), device=y.device)
    while len(kept):
        gains = inverse @ matches[kept]
        left = max(energy - float((matches[kept].conj() * gains).real.sum()), 1e-4 * energy)
        support, weakest = (power(gains).sum(1) / inverse.diagonal().real).min(0)
        if max(uses - len(kept), 1) * antennas * math.log1p(support / left) > needed:
            break
        others = kept != kept[weakest]
        inverse = inverse - inverse[:, weakest, None] * inverse[weakest] / inverse[weakest, weakest]
        inverse, kept = inverse[others][:, others], kept[others]
    gains = (inverse @ matches[kept]).to(y)
    residual = (y - x[kept].mT @ gains) * math.sqrt(uses / max(uses - len(kept), 1))
    return WordFit(bits[kept], gains, residual)


def fit_taps(encoder: Encoder, bits: Tensor, y: Tensor, taps: int) -> WordFit:
    """`fit_words` with a gain for each tap of a multipath channel. No word is dropped."""
    uses, count = len(y), len(bits) * taps
    if count == 0:
        return WordFit(bits, y[:0], y)
    require_memory(f"fitting {len(bits)} words", 40 * count * (uses + count))
    x = (encoder(bits[None])[0, :, None] * tap_responses(uses, taps).to(y).mT).flatten(0, 1)
    ridge = 1e-5 * encoder.message_bits * torch.eye(count, device=y.device)
    gains = torch.linalg.solve((x.conj() @ x.mT + ridge).cdouble(), (x.conj() @ y).cdouble()).to(y)
    residual = (y - x.mT @ gains) * math.sqrt(uses / max(uses - count, 1))
    return WordFit(bits, gains.reshape(len(bits), -1), residual)
