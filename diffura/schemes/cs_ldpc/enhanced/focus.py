"""A pass of bilinear AMP that spends its steps on the candidates that are still in doubt."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from diffura.inference.mimo.bilinear_state import BilinearState
from diffura.iteration import Snapshot, iterate
from diffura.schemes.cs_ldpc.enhanced.bilinear_amp import BilinearAmp

#: All candidates take so many steps at first, in which new codewords sharpen their users' gains.
JOINT_STEPS = 2
#: The steps after which unlikely candidates are set aside, again and again.
SIFTING = 3


def focused_pass(
    amp: BilinearAmp,
    state: BilinearState,
    settled: Tensor,
    least_log_odds: float,
    snapshot: Callable[[BilinearState], Snapshot],
) -> BilinearState:
    """The `settled` candidates, bool [frames, candidates], take only the first steps and the last.

    In between they are cancelled once, with their Onsager terms. To first order, that leaves of
    the others' signals what every step would. Candidates that fall below `least_log_odds` cancel
    next to nothing, and wait for the next pass. The users of a preamble stay together.
    """
    y, last = state.frame.y, amp.turbo.decoder.steps - 1
    state = iterate(amp, state, min(JOINT_STEPS, last), snapshot=snapshot)
    doubted = _on_preamble(state, ~settled)
    resting, unlikely = state.only(~doubted), list[BilinearState]()
    left, response = amp.cancelled(resting, JOINT_STEPS)

    def everyone(*parts: BilinearState) -> BilinearState:
        return reduce(BilinearState.joined, [*parts, *unlikely]).hearing(y)

    part = state.only(doubted).hearing(left)
    for index in range(JOINT_STEPS, last):
        if index % SIFTING == 0:
            likely = _on_preamble(part, part.candidates.log_odds > least_log_odds)
            unlikely.append(part.only(~likely))
            part = part.only(likely)
        step = range(index, index + 1)
        part = iterate(amp, part, step, snapshot=lambda now: snapshot(everyone(now, resting)))
    # The resting gains were fitted to the earlier residuals, so their Onsager terms hold those.
    before, after = (torch.cat([s.residuals.head, s.residuals.data], 1) for s in (state, part))
    state = part.joined(resting).hearing(y + response * (before - after))
    step = range(last, last + 1)
    return everyone(iterate(amp, state, step, snapshot=lambda now: snapshot(everyone(now))))


def _on_preamble(state: BilinearState, marked: Tensor) -> Tensor:
    """Whether a valid candidate with the same preamble is `marked`."""
    return state.layout.shared((marked & state.candidates.valid)[..., None].long())[..., 0] > 0
