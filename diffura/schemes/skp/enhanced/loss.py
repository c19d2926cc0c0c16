"""What the pursuit is trained for: the most users found for its work."""

from collections.abc import Callable

import torch
from torch import Tensor

from diffura import seeding
from diffura.inference.bilinear.bigamp import qpsk_mean
from diffura.iteration import iterate
from diffura.parameters import learnables
from diffura.parameters.smoothing import smoothed
from diffura.schemes.skp.enhanced.pursuit import Pursuit, State

#: The rounds of a jittered run, the most pairs of runs that a frame gives, and the jitter.
ROUNDS, PAIRS, JITTER = 3, 8, 0.06
#: So much `State.work` costs as much as one user that is not found.
WORK_OF_A_USER = 350.0


def pursuit_loss(
    pursuit: Pursuit, start: State, miss: Callable[[tuple[Tensor, Tensor]], Tensor], seed: int
) -> Tensor:
    """The mean `miss` of (patterns, coded symbols) after short runs, plus the price of their work.

    Both runs of a pair begin where the better of the pair before ended, with the same random
    numbers.
    """
    ends = {0: [(0.0, start)]}

    @torch.no_grad()
    def run(pair: int) -> Tensor:
        state = min(ends[pair], key=lambda end: end[0])[1]._replace(work=0 * start.work)
        if not any(state.finished):
            source = seeding.generator(seed, "rounds", pair)
            state = state._replace(source=source, constants=pursuit.constants())
            state = iterate(pursuit, state, range(pair * ROUNDS, (pair + 1) * ROUNDS), result=_all)
        missed = miss((state.terms.flat_patterns(), qpsk_mean(state.terms.posterior[:, 0])))
        loss = missed.mean() + state.work.mean() / (WORK_OF_A_USER * pursuit.users)
        ends.setdefault(pair + 1, []).append((loss.item(), state))
        return loss

    parts = list(learnables(pursuit).values())
    return smoothed(run, parts, PAIRS, seeding.generator(seed, "pursuit"), JITTER)


def _all(state: State) -> State:
    return state
