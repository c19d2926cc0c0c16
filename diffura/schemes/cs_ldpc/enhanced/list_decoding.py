"""The likeliest word of a candidate in the crowd, and its odds, with the channel integrated out."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.codes.ordered_statistics import nearby_codewords
from diffura.inference.mimo.detection import demodulate, modulate
from diffura.schemes.cs_ldpc.enhanced.bilinear_amp import BilinearAmp
from diffura.schemes.cs_ldpc.enhanced.bilinear_state import BilinearState, mean_power, presence
from diffura.schemes.cs_ldpc.enhanced.candidates import own_samples
from diffura.seeding import generator

#: A try adds noise of this size to the LLRs, over the root of their mean size.
DITHER = 0.4
#: Of a try, or of the uncoded fit: the channel estimates, with two runs of the checks for each.
ROUNDS = 6
#: The words that are kept near each try, and near the best of all, as its rivals.
KEPT, RIVALS = 2, 8
#: The most bits, over all candidates and tries, that are searched at once on a CPU; elsewhere.
_BITS_ON_CPU, _BITS_ELSEWHERE = 2**17, 2**24
#: The most products for all tries of a word, of which a try takes length · dimension².
MOST_WORK = 2**33


class OwnSamples(NamedTuple):
    """What the others leave of some candidates. A word x adds Σ xₜ* `samples` to `field`."""

    samples: Tensor  #: complex [entries, symbols, antennas], for symbols of unit energy
    field: Tensor  #: complex [entries, 1, antennas]
    precision: Tensor  #: [entries, 1, 1]: with the prior, and the same for every word
    energy: Tensor  #: [entries, 1, code length]: of each bit's samples, over `precision`

    @classmethod
    def of(
        cls, samples: Tensor, field: Tensor, precision: Tensor, bits_per_symbol: int
    ) -> "OwnSamples":
        """With `energy` worked out."""
        energy = mean_power(samples).mT * (samples.shape[-1] / bits_per_symbol) / precision
        return cls(samples, field, precision, energy.repeat_interleave(bits_per_symbol, -1))

    def fit(self, signs: Tensor) -> Tensor:
        """The log-likelihood ratio against silence: [entries, words, length] -> [..., words]."""
        return presence(self._field_of(signs), self.precision)

    def llr(self, signs: Tensor) -> Tensor:
        """Each bit's LLR, with the channel that the other soft `signs` give."""
        matched = demodulate(self._field_of(signs).conj() @ self.samples.mT, self._width)
        return 4 * (matched / self.precision - signs * self.energy / (1 - self._response(signs)))

    def mean_fit(self) -> Tensor:
        """The log of the mean of exp(`fit`) over all strings of bits, by TAP: [entries, 1]."""
        signs = torch.zeros_like(self.energy)
        for _ in range(ROUNDS):
            llr = self.llr(signs)
            signs = torch.tanh(llr / 2)
        entropy = (softplus(llr) - llr * llr.sigmoid() - math.log(2)).sum(-1)
        reaction = -self.samples.shape[-1] * (-self._response(signs)[..., 0]).log1p()
        return self.fit(signs) + entropy + reaction

    @property
    def _width(self) -> int:
        return self.energy.shape[-1] // self.samples.shape[1]

    def _field_of(self, signs: Tensor) -> Tensor:
        return self.field + modulate(signs, self._width).conj() @ self.samples

    def _response(self, signs: Tensor) -> Tensor:
        """The share of a change in the channel that comes back through the soft signs."""
        response = ((1 - signs.square()) * self.energy).sum(-1, keepdim=True)
        return (response / self.samples.shape[-1]).clamp_max(0.9)


def list_decode(
    decoder: BilinearAmp, state: BilinearState, chosen: Tensor, belief: Tensor, tries: int
) -> tuple[Tensor, Tensor]:
    """The signs of the likeliest words [entries, code length], and their log-odds [entries].

    `chosen` is int64 [entries, 2]: frames and candidates. The search starts from the LLRs `belief`
    [entries, code length], and from `tries` dithered decodings.
    """
    encoder, ldpc, channels = decoder.encoder, decoder.turbo.decoder.ldpc, state.channels
    tries = min(tries, MOST_WORK // (encoder.code.length * encoder.code.dimension**2))
    bits = _BITS_ON_CPU if belief.device.type == "cpu" else _BITS_ELSEWHERE
    size, verdicts = max(bits // (max(tries, 4) * encoder.code.length), 1), []
    for block, guess in zip(chosen.split(size), belief.split(size), strict=True):
        at, amplitude = block.unbind(1), encoder.symbol_amplitude
        samples, weights = own_samples(state, *at)
        precision = 1 + channels.precision[at] + amplitude.square() * weights.sum(-1, keepdim=True)
        given = (amplitude * samples, channels.field[at][:, None], precision[:, None])
        alone, llr = OwnSamples.of(*given, encoder.bits_per_symbol), state.candidates.symbols[at]
        verdicts.append(likeliest_codeword(alone, ldpc, llr, guess, tries, decoder.prior_odds))
    signs, odds = map(torch.cat, zip(*verdicts, strict=True))
    return signs, odds


def likeliest_codeword(
    alone: OwnSamples, ldpc: LdpcDecoder, llr: Tensor, belief: Tensor, tries: int, prior_odds: float
) -> tuple[Tensor, Tensor]:
    """`list_decode`, for candidates with the channel's `llr` and the prior log-odds of having sent.

    A word stands against the others that were found, the unseen ones as if the code were drawn at
    random, and silence.
    """
    code, llr, guesses = ldpc.code, llr[:, None], belief[:, None]
    if tries:
        guesses = torch.cat([guesses, _dithered(alone, ldpc, llr, tries)], 1)
    signs = nearby_codewords(code, llr, guesses, KEPT).flatten(1, 2)
    fits = alone.fit(signs)

    llr = alone.llr(signs.take_along_dim(fits.argmax(1)[:, None, None], 1))
    checks = ldpc.iterate(llr, ldpc.start(*llr.shape[:2]), range(3))
    more = nearby_codewords(code, llr, llr + checks.extrinsic, RIVALS)[:, 0]
    fits, order = torch.cat([fits, alone.fit(more)], 1).sort(descending=True, stable=True)
    signs = torch.cat([signs, more], 1).take_along_dim(order[..., None], 1)

    rivals = torch.where((signs[:, 1:] != signs[:, :-1]).any(-1), fits[:, 1:], -torch.inf)
    unseen = alone.mean_fit()
    rest = torch.cat([unseen, torch.full_like(unseen, -prior_odds)], 1)
    rest = torch.cat([rivals, rest + code.dimension * math.log(2)], 1)
    return signs[:, 0], fits[:, 0] - rest.logsumexp(1)


def _dithered(alone: OwnSamples, ldpc: LdpcDecoder, llr: Tensor, tries: int) -> Tensor:
    """The summed posteriors of decodings that each fit a channel: [entries, tries, length]."""
    size = DITHER * llr.abs().mean(-1, keepdim=True).sqrt()
    dither = size * _dither(tries, llr.shape[-1]).to(llr)
    checks, total = ldpc.start(*dither.shape[:2]), torch.zeros_like(dither)
    for index in range(ROUNDS):
        checks = ldpc.iterate(llr + dither, checks, [index] * 2)
        posterior = llr + dither + checks.extrinsic
        total = total + posterior
        llr = alone.llr(torch.tanh(posterior / 2)) if index < ROUNDS - 1 else llr
    return total


@lru_cache(maxsize=4)
def _dither(tries: int, length: int) -> Tensor:
    return torch.randn(tries, length, generator=generator("dither"), device="cpu")
