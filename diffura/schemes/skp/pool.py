"""The enhanced receiver's pool of candidate terms."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffura.inference.bilinear_bp import Edges, Sent
from diffura.inference.denoisers import power

#: Two terms whose rank-one matrices have a larger cosine than this describe one user.
SAME_USER = 0.4
#: The matched filter of a real user on Y gives about 1.
LEAST_AMPLITUDE = 0.3


def _concatenated(first: tuple[Tensor, ...], second: tuple[Tensor, ...]) -> list[Tensor]:
    return [torch.cat(pair) for pair in zip(first, second, strict=True)]


class Pool(NamedTuple):
    """Candidate terms; every tensor's first axis runs over them."""

    edges: Edges
    sent: Sent
    symbol_llr: Tensor  #: complex [terms, length]: from the rows, without the code
    symbols: Tensor  #: complex [terms, length]: the posterior mean
    evidence: Tensor  #: [terms]: the log-likelihood ratio of "a user" against "no user"
    doubt: Tensor  #: [terms]: how many of its rows may hold unfound users, which fake evidence

    @classmethod
    def fresh(cls, edges: Edges, symbol_llr: Tensor, symbols: Tensor) -> Self:
        """New terms. Until their evidence is computed, their energy stands in for it."""
        sent = Sent(edges.mean()[..., None] * symbols[:, None], edges.activity)
        energy = power(sent.mean).mean(-1).sum(-1)
        return cls(edges, sent, symbol_llr, symbols, energy, torch.zeros_like(energy))

    def take(self, which: Tensor) -> "Pool":
        """The terms that an index or a mask picks."""
        edges, sent, *rest = self
        return Pool(
            Edges(*(part[which] for part in edges)),
            Sent(*(part[which] for part in sent)),
            *(part[which] for part in rest),
        )

    def joined(self, other: "Pool") -> "Pool":
        """The terms of both pools."""
        return Pool(
            Edges(*_concatenated(self.edges, other.edges)),
            Sent(*_concatenated(self.sent, other.sent)),
            *_concatenated(self[2:], other[2:]),
        )

    def turned(self, turn: Tensor) -> "Pool":
        """The same terms with their symbols times `turn` [terms, 1], and their patterns over it."""
        edges = self.edges._replace(llr=self.edges.llr * turn.conj())
        return self._replace(
            edges=edges, symbol_llr=self.symbol_llr * turn, symbols=self.symbols * turn
        )

    def patterns(self, rows: int) -> Tensor:
        """The patterns' means, complex [terms, rows]."""
        mean = self.edges.mean()
        return mean.new_zeros(len(mean), rows).scatter(1, self.edges.rows, mean)

    def plausible(self, y: Tensor) -> "Pool":
        """Without repeats of a term of higher evidence, and without ghosts; the best come first.

        Ghosts cancel each other, so each has evidence given the rest, yet Y shows none of them.
        The best term always stays.
        """
        order = self.evidence.argsort(descending=True, stable=True)
        a, x = self.patterns(len(y)).detach()[order], self.symbols.detach()[order]
        energy = power(a).sum(-1) * power(x).sum(-1)
        overlap = power((a @ a.mH) * (x @ x.mH))
        repeats = (overlap > SAME_USER**2 * energy[:, None] * energy).tril(-1).any(-1)
        ghosts = ((a.conj() @ y) * x.conj()).real.sum(-1) < LEAST_AMPLITUDE * energy
        ghosts[0] = False
        return self.take(order[~(repeats | ghosts)])

    def found(self) -> float:
        """The expected number of real users among the terms."""
        return float(self.evidence.detach().sigmoid().sum())
