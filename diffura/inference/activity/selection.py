"""The subset of some candidate waveforms that best explains each received block."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.inference.fused import selection_kernel
from diffura.inference.fused.selection_kernel import EMPTY, MAX_DOUBTFUL, MAX_SWEEPS
from diffura.inference.power import power
from diffura.kernels import use_kernels


class Selection:
    """A local search on the likelihood of y, complex [frames, rows, antennas].

    `candidates` is complex [frames, candidates, taps, rows]. With `fading`, each tap of a candidate
    has an unknown CN(0, 1/taps) gain at each antenna, which is integrated out; without, the gain is
    1. Whatever a subset leaves unexplained counts as white noise of variance n0 or more. A subset
    is `members`, int64 [frames, places]: the numbers of its candidates, or `EMPTY`.
    """

    def __init__(self, y: Tensor, n0: float, candidates: Tensor, fading: bool) -> None:
        self.fused = use_kernels(y)
        self.y, self.n0, self.fading = y.to(torch.complex128), n0, fading
        self.candidates = candidates.to(torch.complex128)
        self.ridge = candidates.shape[2] * n0
        self.samples = y.shape[1] * y.shape[2]

    def _chosen(self, members: Tensor) -> Tensor:
        """The members' waveforms, with zeros for an empty place: [frames, places · taps, rows]."""
        places = members[..., None, None]
        chosen = self.candidates.take_along_dim(places.clamp_min(0), 1)
        return (chosen * (places != EMPTY)).flatten(1, 2)

    def residual(self, members: Tensor) -> Tensor:
        """y without these candidates, at their LMMSE gains: complex [frames, rows, antennas]."""
        chosen = self._chosen(members)
        if not self.fading:
            return self.y - chosen.sum(1)[..., None]
        return self.y - chosen.mT @ (self._estimator(chosen) @ self.y)

    def _estimator(self, chosen: Tensor) -> Tensor:
        return self._solve(chosen.conj() @ chosen.mT, chosen.conj())

    def _solve(self, gram: Tensor, right: Tensor) -> Tensor:
        ridge = self.ridge * torch.eye(gram.shape[-1], device=gram.device, dtype=torch.float64)
        return torch.linalg.solve_ex(gram + ridge, right)[0]

    def improvements(self, members: Tensor) -> Tensor:
        """The log-likelihood's rise if each candidate joins `members`: [frames, candidates]."""
        _, count, taps, _ = self.candidates.shape
        flat, antennas = self.candidates.flatten(1, 2), self.y.shape[-1]
        if not self.fading:
            residual = self.residual(members)
            before = power(residual).sum((1, 2))[:, None]
            match = (flat @ residual.conj()).real.sum(-1)
            after = before - 2 * match + antennas * power(flat).sum(-1)
            return self._cost(before) - self._cost(after)
        chosen = self._chosen(members)
        estimator = self._estimator(chosen)
        residual = self.y - chosen.mT @ (estimator @ self.y)
        before = (self.y.conj() * residual).real.sum((1, 2))[:, None]
        crossed, fitted, match = (
            (flat @ right).unflatten(1, (count, taps))
            for right in (chosen.mH, estimator.mT, residual.conj())
        )
        # What is left of each candidate's own Gram matrix once the members are estimated away.
        left = self.candidates.conj() @ self.candidates.mT - crossed.conj() @ fitted.mT
        after = before - (match * self._solve(left, match.conj())).real.sum((2, 3))
        spread = left / (taps * self._variance(after))[..., None, None]
        penalty = torch.linalg.slogdet(torch.eye(taps, device=left.device) + spread)[1]
        return self._cost(before) - self._cost(after) - antennas * penalty

    def _variance(self, energy: Tensor) -> Tensor:
        return (energy / self.samples).clamp_min(self.n0)

    def _cost(self, energy: Tensor) -> Tensor:
        variance = self._variance(energy)
        return self.samples * variance.log() + energy / variance

    def search(
        self, start: Tensor, capacity: int, price: float, groups: Tensor, allowed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add to `start` greedily, then swap members for better ones. Also returns their log-odds.

        `price` is minus the log prior odds of a candidate. Of the `allowed` candidates, those with
        the same number in `groups` (both [frames, candidates]) give one member at most, unless it
        is `EMPTY`. A member's odds are against all that could take its place. Empty places come
        last, in `start` too, and their log-odds are -inf.
        """
        places = min(capacity, allowed.shape[1])
        members = pad(start, (0, places - start.shape[1]), value=EMPTY)
        if self.fused:
            members, log_odds = self._search_fused(members, price, groups, allowed)
        else:
            doubtful = members.new_zeros(len(members), 1)
            for _ in range(places):
                members, doubtful = self.add(members, doubtful, price, groups, allowed)
            members = members[:, : _width(members, start)]
            log_odds = torch.zeros_like(members, dtype=torch.float64)
            going = torch.ones_like(doubtful, dtype=torch.bool)
            for sweep in range(MAX_SWEEPS):
                members, log_odds, going = self.sweep(
                    members, log_odds, going, sweep > 0, price, groups, allowed
                )
                if not going.any():
                    break
        order = (members == EMPTY).long().argsort(stable=True)[:, : _width(members, start)]
        members = members.gather(1, order)
        return members, log_odds.gather(1, order).masked_fill(members == EMPTY, -math.inf)

    def _offers(self, members: Tensor, price: float, groups: Tensor, allowed: Tensor) -> Tensor:
        taken = groups.gather(1, members.clamp_min(0)).masked_fill(members == EMPTY, EMPTY)
        barred = (groups[..., None] == taken[:, None]).any(-1) & (groups != EMPTY)
        return (self.improvements(members) - price).masked_fill(barred | ~allowed, -math.inf)

    def add(
        self, members: Tensor, doubtful: Tensor, price: float, groups: Tensor, allowed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One greedy step. `doubtful`, [frames, 1], counts additions not worth their price."""
        rise, best = self._offers(members, price, groups, allowed).max(1, keepdim=True)
        first_empty = (members == EMPTY).cumsum(1) == 1
        adding = (rise > -math.inf) & (doubtful < MAX_DOUBTFUL)
        return torch.where(first_empty & adding, best, members), doubtful + (rise < 0)

    def sweep(
        self,
        members: Tensor,
        log_odds: Tensor,
        going: Tensor,
        drop: bool,
        price: float,
        groups: Tensor,
        allowed: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Offer each place anew in the frames still `going`, [frames, 1]; and say which go on."""
        places = torch.arange(members.shape[1], device=members.device)
        earlier, harmful = members, torch.zeros_like(members, dtype=torch.bool)
        for place in reversed(range(members.shape[1])):
            here = (places == place) & (members != EMPTY) & going
            rises = self._offers(members.masked_fill(here, EMPTY), price, groups, allowed)
            rise, best = rises.max(1, keepdim=True)
            harmful = harmful | here & (rise < -price)
            # A member that fits worse than none stays for a sweep: it may unseat a wrong one.
            members = torch.where(here, best.masked_fill((rise < -price) & drop, EMPTY), members)
            rivals = rises.scatter(1, best, 0.0).logsumexp(1, keepdim=True)  # 0: the empty place
            log_odds = torch.where(here, rise - rivals, log_odds)
        return members, log_odds, ((members != earlier) | harmful).any(1, keepdim=True)

    def _search_fused(
        self, members: Tensor, price: float, groups: Tensor, allowed: Tensor
    ) -> tuple[Tensor, Tensor]:
        vectors = torch.cat([self.candidates.flatten(1, 2), self.y.mT], 1).resolve_conj()
        members, log_odds = members.contiguous(), torch.zeros_like(members, dtype=torch.float64)
        model = (self.candidates.shape[2], self.fading, float(self.n0), float(price))
        arrays = (t.contiguous().numpy() for t in (vectors, groups, allowed, members, log_odds))
        selection_kernel.search(model, *arrays)
        return members, log_odds


def _width(members: Tensor, start: Tensor) -> int:
    """The places that some frame needs; a wait for the device."""
    return max(int((members != EMPTY).sum(1).max()), start.shape[1], 1)
