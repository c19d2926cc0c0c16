"""The subset of some candidate waveforms that best explains a received block."""

import math

import torch
from torch import Tensor

from diffura.inference.denoisers import power

MAX_SWEEPS = 4
#: The greedy pass stops after so many additions that were not worth their price.
MAX_DOUBTFUL = 3


class Selection:
    """A local search on the likelihood of y, complex [rows, antennas].

    `candidates` is complex [candidates, taps, rows]. With `fading`, each tap of a candidate has an
    unknown CN(0, 1/taps) gain at each antenna, which is integrated out; without, the gain is 1.
    Whatever a subset leaves unexplained counts as white noise of variance n0 or more.
    """

    def __init__(self, y: Tensor, n0: float, candidates: Tensor, fading: bool) -> None:
        self.y, self.n0, self.fading = y.to(torch.complex128), n0, fading
        self.candidates = candidates.to(torch.complex128)
        self.own = self.candidates.conj() @ self.candidates.mT
        self.ridge = candidates.shape[1] * n0

    def residual(self, members: list[int]) -> Tensor:
        """y without these candidates, at their LMMSE gains: complex [rows, antennas]."""
        chosen = self.candidates[members].flatten(0, 1)
        if not self.fading:
            return self.y - chosen.sum(0)[:, None]
        return self.y - chosen.mT @ (self._estimator(chosen) @ self.y)

    def _estimator(self, chosen: Tensor) -> Tensor:
        gram = chosen.conj() @ chosen.mT
        gram.diagonal().add_(self.ridge)
        return torch.linalg.solve(gram, chosen.conj())

    def improvements(self, members: list[int]) -> Tensor:
        """How much the log-likelihood rises if each candidate joins `members`: [candidates]."""
        if not self.fading:
            residual = self.residual(members)
            before = power(residual).sum()
            match = (self.candidates[:, 0] @ residual.conj()).real.sum(-1)
            after = before - 2 * match + self.y.shape[1] * self.own[:, 0, 0].real
            return self._cost(before) - self._cost(after)
        chosen = self.candidates[members].flatten(0, 1)
        estimator = self._estimator(chosen)
        residual = self.y - chosen.mT @ (estimator @ self.y)
        before = (self.y.conj() * residual).real.sum()
        # What is left of each candidate's own Gram matrix once the members are estimated away.
        left = self.own - (self.candidates @ chosen.mH).conj() @ (self.candidates @ estimator.mT).mT
        match = (self.candidates @ residual.conj()).conj()
        identity = torch.eye(left.shape[-1], device=left.device)
        fitted = torch.linalg.solve(left + self.ridge * identity, match)
        after = before - (match.conj() * fitted).real.sum((1, 2))
        spread = identity + left / (len(identity) * self._variance(after))[:, None, None]
        penalty = self.y.shape[1] * torch.linalg.slogdet(spread).logabsdet
        return self._cost(before) - self._cost(after) - penalty

    def _variance(self, energy: Tensor) -> Tensor:
        return (energy / self.y.numel()).clamp_min(self.n0)

    def _cost(self, energy: Tensor) -> Tensor:
        variance = self._variance(energy)
        return self.y.numel() * variance.log() + energy / variance

    def search(
        self, start: list[int], capacity: int, price: float, groups: Tensor | None = None
    ) -> tuple[list[int], Tensor]:
        """Add to `start` greedily, then swap members for better ones. Also returns their log-odds.

        `price` is minus the log prior odds of a candidate. With `groups`, int64 [candidates], there
        is one member of a group at most. A member's odds are against all that could take its place.
        """

        def offers(members: list[int]) -> Tensor:
            rises = self.improvements(members) - price
            if groups is None:
                return rises
            return rises.masked_fill(torch.isin(groups, groups[members]), -math.inf)

        members, doubtful = list(start), 0
        while len(self.candidates) and len(members) < capacity and doubtful < MAX_DOUBTFUL:
            rise, best = offers(members).max(0)
            if rise == -math.inf:
                break
            members.append(int(best))
            doubtful += bool(rise < 0)
        for sweep in range(MAX_SWEEPS):
            earlier, harmful, log_odds = list(members), False, []
            for place in reversed(range(len(members))):
                rises = offers(members[:place] + members[place + 1 :])
                rise, best = rises.max(0)
                harmful |= bool(rise < -price)
                # A member that fits worse than none stays for a sweep: it may unseat a wrong one.
                if sweep > 0 and rise < -price:
                    del members[place]
                    continue
                members[place] = int(best)
                rises[best] = 0  # stands for leaving the place empty
                log_odds.append(float(rise - rises.logsumexp(0)))
            if members == earlier and not harmful:
                break
        return members, self.y.real.new_tensor(log_odds[::-1])
