"""A pool of candidate rank-one terms of Y = AX + W, with the messages of edge BP."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.inference.bilinear.edge_bp import Edges, Sent
from diffura.inference.power import power
from diffura.iteration.batches import map_tensors, take_frames
from diffura.iteration.lists import take_entries, valid_first

#: Two terms whose rank-one matrices have a larger cosine than this describe one user.
SAME_USER = 0.4
#: The matched filter of a real user on Y gives about 1.
LEAST_AMPLITUDE = 0.3
#: A term with more evidence than this counts as found.
SURE = 10.0


class Pool(NamedTuple):
    """Candidate terms; every tensor is [frames, terms, ...], or [terms, ...] for one frame.

    In a batch a term that has left keeps its place, with an evidence of -inf, and sends nothing.
    """

    edges: Edges
    sent: Sent
    symbol_llr: Tensor  #: complex [..., terms, length]: from the rows, without the code
    symbols: Tensor  #: complex [..., terms, length]: the posterior mean
    evidence: Tensor  #: [..., terms]: the log-likelihood ratio of "a user" against "no user"
    doubt: Tensor  #: [..., terms]: how many of its rows may hold unfound users, who fake evidence

    @classmethod
    def fresh(cls, edges: Edges, symbol_llr: Tensor, symbols: Tensor) -> Self:
        """New terms. Until their evidence is computed, their energy stands in for it."""
        sent = Sent(edges.mean()[..., None] * symbols[..., None, :], edges.activity)
        energy = power(sent.mean).mean(-1).sum(-1)
        return cls(edges, sent, symbol_llr, symbols, energy, torch.zeros_like(energy))

    def of(self, frames: Tensor | int | None) -> "Pool":
        """These frames. A number gives one frame's pool, and None makes that a batch of one."""
        return map_tensors(lambda part: part[frames], self)

    def select(self, terms: Tensor) -> "Pool":
        """The terms with these indices, int64 [..., terms]."""
        return take_frames(self, terms) if terms.ndim == 1 else take_entries(self, terms)

    def present(self) -> Tensor:
        """Which places hold a term, bool [..., terms]."""
        return self.evidence > -torch.inf

    def without(self, leaving: Tensor) -> "Pool":
        """With these places emptied, bool [..., terms]."""
        stays = ~leaving[..., None]
        sent = Sent(self.sent.mean * stays[..., None], self.sent.weight * stays)
        return self._replace(sent=sent, evidence=self.evidence.masked_fill(leaving, -torch.inf))

    def resized(self, places: int) -> "Pool":
        """The same terms of a batch, moved to the front of this many places."""
        order = valid_first(self.present())
        if places <= order.shape[-1]:
            return self.select(order[..., :places])
        positions = torch.arange(places, device=order.device)
        return self.select(order[..., positions % order.shape[-1]]).without(
            positions >= order.shape[-1]
        )

    def turned(self, turn: Tensor) -> "Pool":
        """The same terms with their symbols times `turn` [..., terms, 1], and patterns over it."""
        edges = self.edges._replace(llr=self.edges.llr * turn.conj())
        return self._replace(
            edges=edges, symbol_llr=self.symbol_llr * turn, symbols=self.symbols * turn
        )

    def patterns(self, rows: int) -> Tensor:
        """The patterns' means, complex [..., terms, rows]."""
        mean = self.edges.mean()
        return mean.new_zeros(*mean.shape[:-1], rows).scatter(-1, self.edges.rows, mean)

    def plausible(self, y: Tensor) -> "Pool":
        """Without repeats of a term of higher evidence, and without ghosts; the best come first.

        Ghosts cancel each other, so each has evidence given the rest, yet Y shows none of them.
        The best term always stays.
        """
        evidence, order = self.evidence.detach().sort(descending=True, stable=True)
        a, x = (
            part.detach().take_along_dim(order[..., None], -2)
            for part in (self.patterns(y.shape[-2]), self.symbols)
        )
        energy = power(a).sum(-1) * power(x).sum(-1)
        overlap = power((a @ a.mH) * (x @ x.mH))
        limit = SAME_USER**2 * energy[..., :, None] * energy[..., None, :]
        repeats = (overlap > limit).tril(-1).any(-1)
        ghosts = ((a.conj() @ y) * x.conj()).real.sum(-1) < LEAST_AMPLITUDE * energy
        leaving = pad((repeats | ghosts | evidence.isneginf())[..., 1:], (1, 0))
        if order.ndim == 1:
            return self.select(order[~leaving])
        return self.select(order).without(leaving)

    def beside(self, terms: Tensor, rows: int) -> Tensor:
        """Which terms likely share a row with one of `terms`; both are bool [..., terms]."""
        holds = (power(self.patterns(rows)) > 0.1) & self.present()[..., None]
        return (holds & (holds & terms[..., None]).any(-2, keepdim=True)).any(-1)
