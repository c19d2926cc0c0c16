"""The likeliest word of a candidate, and its odds, with the channel integrated out."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.codes.ordered_statistics import nearby_codewords
from diffura.inference.mimo.detection import demodulate, modulate
from diffura.schemes.cs_ldpc.crowd import Crowd, CrowdDecoder, mean_power, presence
from diffura.schemes.cs_ldpc.roster import own_samples
from diffura.seeding import generator

KEPT = 4
DITHER = 0.5
ROUNDS = 6


class Alone(NamedTuple):
    """What the others leave of some candidates. A word x adds Σ xₜ* `samples` to `field`."""

    samples: Tensor  #: complex [entries, symbols, antennas], for symbols of unit energy
    field: Tensor  #: complex [entries, 1, antennas]
    precision: Tensor  #: [entries, 1, 1]: with the prior, and the same for every word
    bits_per_symbol: int

    def fields(self, signs: Tensor) -> Tensor:
        """[entries, words, code length] -> complex [entries, words, antennas]."""
        symbols = modulate(signs, self.bits_per_symbol).conj()
        return torch.baddbmm(self.field, symbols, self.samples)

    def uncoded(self) -> tuple[Tensor, Tensor]:
        """The mean likelihood ratio of all strings of bits, as a log, and their LLRs: by TAP."""
        antennas, width = self.samples.shape[-1], self.bits_per_symbol
        energy = antennas * mean_power(self.samples).mT.repeat_interleave(width, -1) / width
        energy = energy / self.precision
        llr = signs = torch.zeros_like(energy)
        for _ in range(6):
            response = ((1 - signs.square()) * energy).sum(-1, keepdim=True) / antennas
            response = response.clamp_max(0.9)
            matched = demodulate(self.fields(signs).conj() @ self.samples.mT, width)
            llr = 4 * (matched / self.precision - signs * energy / (1 - response))
            signs = torch.tanh(llr / 2)
        response = (((1 - signs.square()) * energy).sum(-1) / antennas).clamp_max(0.9)
        entropy = softplus(llr) - llr * llr.sigmoid() - math.log(2)
        fit = presence(self.fields(signs), self.precision) - antennas * (-response).log1p()
        return (fit + entropy.sum(-1))[:, 0], llr


def alone(decoder: CrowdDecoder, state: Crowd, frame: Tensor, entry: Tensor) -> Alone:
    """These candidates, each as if it were the only user."""
    samples, weights = own_samples(state, frame, entry)
    amplitude, channels = decoder.encoder.symbol_amplitude, state.channels
    precision = (
        1 + channels.precision[frame, entry] + amplitude.square() * weights.sum(-1, keepdim=True)
    )
    return Alone(
        amplitude * samples,
        channels.field[frame, entry, None],
        precision[:, None],
        decoder.encoder.bits_per_symbol,
    )


def judge(
    decoder: CrowdDecoder, state: Crowd, frame: Tensor, entry: Tensor, belief: Tensor, tries: int
) -> tuple[Tensor, Tensor]:
    """The signs of these candidates' likeliest words [entries, code length], and their log-odds."""
    code, ldpc, old = decoder.encoder.code, decoder.turbo.decoder.ldpc, state.candidates
    heard = alone(decoder, state, frame, entry)
    llr, guesses = old.symbols[frame, entry, None], belief[:, None]
    if tries:
        guesses = torch.cat([guesses, _guesses(ldpc, llr, tries)], 1)
    signs = nearby_codewords(code, llr, guesses, KEPT).flatten(1, 2)
    fits = presence(heard.fields(signs), heard.precision)
    fits, order = fits.sort(descending=True, stable=True)
    signs = signs.take_along_dim(order[..., None], 1)
    rivals = torch.where((signs[:, 1:] != signs[:, :-1]).any(-1), fits[:, 1:], -torch.inf)
    unseen = heard.uncoded()[0] + code.dimension * math.log(2)
    nobody = torch.full_like(unseen, code.dimension * math.log(2) - decoder.prior_odds)
    rest = torch.cat([rivals, unseen[:, None], nobody[:, None]], 1).logsumexp(1)
    return signs[:, 0], fits[:, 0] - rest


def _guesses(ldpc: LdpcDecoder, llr: Tensor, tries: int) -> Tensor:
    """Sums of posteriors from dithered LLRs, [entries, 1, length] -> [entries, tries, length]."""
    dither = _dither(tries, llr.shape[-1]).to(llr)
    llr = llr + DITHER * dither * llr.abs().mean(-1, keepdim=True).sqrt()
    checks, total = ldpc.start(*llr.shape[:2]), torch.zeros_like(llr)
    for _ in range(2):
        checks = ldpc.iterate(llr, checks, range(ROUNDS // 2))
        total = total + llr + checks.extrinsic
    return total


@lru_cache(maxsize=4)
def _dither(tries: int, length: int) -> Tensor:
    return torch.randn(tries, length, generator=generator("dither"), device="cpu")
