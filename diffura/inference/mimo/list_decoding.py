"""One user's likeliest codeword and its odds, with the gains at many antennas integrated out."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.codes.ordered_statistics import nearby_codewords
from diffura.codes.soft_code import SoftCode
from diffura.inference.mimo.detection import demodulate, modulate
from diffura.inference.mimo.gains import GainEstimator, mean_power
from diffura.seeding import generator

#: A try adds noise of this size to the LLRs, over the root of their mean size.
DITHER = 0.4
#: Of a try, or of the uncoded fit: the channel estimates, with two runs of the checks for each.
ROUNDS = 6
#: The codewords that are kept near each try, and near the best of all, as its rivals.
KEPT, RIVALS = 2, 8


class OwnSamples(NamedTuple):
    """Each candidate's samples after all other users are cancelled.

    A codeword x adds Σ xₜ* `samples` to `field`. The module `gains` explains fields.
    """

    samples: Tensor  #: complex [entries, symbols, antennas], for symbols of unit energy
    field: Tensor  #: complex [entries, 1, antennas]
    total: Tensor  #: [entries, 1, 1]: one plus the precision, which is the same for every codeword
    energy: Tensor  #: [entries, 1, code length]: of each bit's samples, over `total`
    gains: GainEstimator

    @classmethod
    def of(
        cls,
        samples: Tensor,
        field: Tensor,
        total: Tensor,
        bits_per_symbol: int,
        gains: GainEstimator | None = None,
    ) -> "OwnSamples":
        """With `energy` worked out. By default the gains fade as Rayleigh's."""
        energy = mean_power(samples).mT * (samples.shape[-1] / bits_per_symbol) / total
        energy = energy.repeat_interleave(bits_per_symbol, -1)
        return cls(samples, field, total, energy, gains or GainEstimator())

    def fit(self, signs: Tensor) -> Tensor:
        """The log-likelihood ratio against silence: [entries, list, length] -> [entries, list]."""
        return self.gains.log_ratio(self._field_of(signs), self.total)

    def llr(self, signs: Tensor) -> Tensor:
        """Each bit's LLR, with the gains that the other soft `signs` give."""
        field, energy = self._under_prior(signs)
        matched = demodulate(field.conj() @ self.samples.mT, self._width)
        return 4 * (matched / self.total - signs * energy / (1 - self._response(signs, energy)))

    def mean_fit(self) -> Tensor:
        """The log of the mean of exp(`fit`) over all strings of bits, by TAP: [entries, 1]."""
        signs = torch.zeros_like(self.energy)
        for _ in range(ROUNDS):
            llr = self.llr(signs)
            signs = torch.tanh(llr / 2)
        entropy = (softplus(llr) - llr * llr.sigmoid() - math.log(2)).sum(-1)
        response = self._response(signs, self._under_prior(signs)[1])[..., 0]
        return self.fit(signs) + entropy - self.samples.shape[-1] * (-response).log1p()

    @property
    def _width(self) -> int:
        return self.energy.shape[-1] // self.samples.shape[1]

    def _field_of(self, signs: Tensor) -> Tensor:
        return self.field + modulate(signs, self._width).conj() @ self.samples

    def _under_prior(self, signs: Tensor) -> tuple[Tensor, Tensor]:
        """`total` times the gains' mean, and each bit's energy times their variance."""
        if self.gains.prior is None:
            return self._field_of(signs), self.energy
        mean, variance, _ = self.gains.posterior(self._field_of(signs), self.total)
        return mean * self.total, self.energy * (variance * self.total)

    def _response(self, signs: Tensor, energy: Tensor) -> Tensor:
        """The share of a change in the gains that comes back through the soft signs."""
        response = ((1 - signs.square()) * energy).sum(-1, keepdim=True)
        return (response / self.samples.shape[-1]).clamp_max(0.9)


def list_decode(
    own: OwnSamples,
    decoder: LdpcDecoder | SoftCode,
    llr: Tensor,
    belief: Tensor,
    tries: int,
    prior_odds: float,
) -> tuple[Tensor, Tensor]:
    """The signs of the likeliest codewords [entries, code length], and their log-odds [entries].

    The search starts from the posterior LLRs `belief`, and from `tries` dithered decodings of the
    channel's `llr`. A codeword stands against the others that were found, the unseen ones as if
    the code were drawn at random, and silence; `prior_odds` are the log-odds of having sent.
    """
    code = decoder if isinstance(decoder, SoftCode) else decoder.code
    llr, guesses = llr[:, None], belief[:, None]
    if tries:
        guesses = torch.cat([guesses, _dithered(own, decoder, llr, tries)], 1)
    signs = nearby_codewords(code, llr, guesses, KEPT).flatten(1, 2)
    fits = own.fit(signs)

    llr = own.llr(signs.take_along_dim(fits.argmax(1)[:, None, None], 1))
    checks = decoder.iterate(llr, decoder.start(*llr.shape[:2]), range(3))
    more = nearby_codewords(code, llr, llr + checks.extrinsic, RIVALS)[:, 0]
    if isinstance(code, SoftCode):
        more = torch.cat([more, 1 - 2 * code.encode(code.decide(llr)).to(more)], 1)
    fits, order = torch.cat([fits, own.fit(more)], 1).sort(descending=True, stable=True)
    signs = torch.cat([signs, more], 1).take_along_dim(order[..., None], 1)

    rivals = torch.where((signs[:, 1:] != signs[:, :-1]).any(-1), fits[:, 1:], -torch.inf)
    unseen = own.mean_fit()
    rest = torch.cat([unseen, torch.full_like(unseen, -prior_odds)], 1)
    rest = torch.cat([rivals, rest + code.dimension * math.log(2)], 1)
    return signs[:, 0], fits[:, 0] - rest.logsumexp(1)


def _dithered(own: OwnSamples, decoder: LdpcDecoder | SoftCode, llr: Tensor, tries: int) -> Tensor:
    """The summed posteriors of decodings that each fit the gains: [entries, tries, length]."""
    size = DITHER * llr.abs().mean(-1, keepdim=True).sqrt()
    dither = size * _dither(tries, llr.shape[-1]).to(llr)
    checks, total = decoder.start(*dither.shape[:2]), torch.zeros_like(dither)
    for index in range(ROUNDS):
        checks = decoder.iterate(llr + dither, checks, [index] * 2)
        posterior = llr + dither + checks.extrinsic
        total = total + posterior
        llr = own.llr(torch.tanh(posterior / 2)) if index < ROUNDS - 1 else llr
    return total


@lru_cache(maxsize=4)
def _dither(tries: int, length: int) -> Tensor:
    return torch.randn(tries, length, generator=generator("dither"), device="cpu")
