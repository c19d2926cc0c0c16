"""The state of segment BP between steps: the candidate terms, and the Y that they explain."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffura.inference.bilinear.bigamp import qpsk_mean
from diffura.inference.power import power
from diffura.iteration.batches import map_tensors
from diffura.iteration.lists import best_first

#: Two terms whose rank-one matrices have a larger cosine than this describe one user.
SAME_USER = 0.55


class Terms(NamedTuple):
    """Every tensor is [frames, segments or 1, terms, ...]. An empty place has the evidence -inf."""

    mean: Tensor  #: these three are the `Messages`
    weight: Tensor
    symbols: Tensor
    spin: Tensor  #: complex [..., 1]: the mean of the references over their true value
    pattern: Tensor  #: complex [..., rows]: its mean, if the term is present
    posterior: Tensor  #: complex [..., length]: the symbols' LLRs
    crc: Tensor  #: [..., 4]: the log-likelihood that a CRC gives each turn by a power of i
    evidence: Tensor  #: [..., 1]

    @classmethod
    def new(cls, pattern: Tensor, llr: Tensor, evidence: Tensor) -> Self:
        """Terms that have sent nothing yet, from each segment's `llr` of their symbols."""
        total, zeros = llr.sum(1, keepdim=True), torch.zeros_like(pattern)
        symbols, crc = qpsk_mean(total - llr), torch.zeros_like(evidence).tile(4)
        return cls(zeros, zeros.abs(), symbols, zeros[..., :1], pattern, total, crc, evidence)

    def select(self, terms: Tensor) -> "Terms":
        """The terms with these indices, int64 [frames, terms]."""
        frames = torch.arange(len(terms), device=terms.device)[:, None]
        return map_tensors(lambda part: part[frames, :, terms].transpose(1, 2).contiguous(), self)

    def best(self, count: int) -> "Terms":
        """Those of most evidence, the best first."""
        evidence = self.evidence[:, 0, :, 0]
        return self.select(best_first(evidence, evidence.isfinite(), count))

    def decoded(self, least_power: float, least_evidence: float) -> Tensor:
        """Which have so much evidence, and power in their symbols' means; [frames, terms]."""
        clear = power(qpsk_mean(self.posterior)).mean(-1, keepdim=True) > least_power
        return (clear & (self.evidence > least_evidence)).flatten(1)

    def joined(self, others: "Terms") -> "Terms":
        """These terms, and then the others."""
        return map_tensors(lambda *parts: torch.cat(parts, 2), self, others)

    def flat_patterns(self) -> Tensor:
        """Complex [frames, terms, all rows]."""
        return self.pattern.transpose(1, 2).flatten(2)

    def repeats(self, same_user: float = SAME_USER) -> Tensor:
        """Which describe the user of an earlier term, or are the third on one pattern."""
        a, x = (
            part * (power(part).sum(-1, keepdim=True) + 1e-9).rsqrt()
            for part in (self.flat_patterns(), self.symbols.sum(1))
        )
        patterns = power(a @ a.mH).tril(-1) * self.evidence[:, 0].mT.isfinite()
        same = (patterns * power(x @ x.mH)).amax(-1) > same_user**2
        return same | ((patterns > 0.8).sum(-1) > 1)


class Observed(NamedTuple):
    """The open frames, each tensor [frames, segments or 1, ...]."""

    coded: Tensor  #: complex [..., rows, length]: Y without the references
    reference: Tensor  #: complex [..., 1, rows]: their mean, over their true value
    onsager: Tensor  #: complex [..., rows, length]: see `segment_bp.onsager_term`
    unfound: Tensor  #: [..., 1, 1]: the users expected outside the terms

    def without(self, terms: Terms) -> "Observed":
        """With these terms subtracted."""
        return self._replace(
            coded=self.coded - terms.mean.mT @ terms.symbols,
            reference=self.reference - (terms.mean * terms.spin).sum(-2, keepdim=True),
        )
