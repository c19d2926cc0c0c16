"""The second half of a peeling pass: subtract the fits that passed, and see what is due next."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.kernels import use_kernels
from diffura.schemes.tanner.edges import add_messages, count_edges

#: Each round of `_in_slot_order` settles two more links of a chain of fits that spoil each other.
_ROUNDS = 8
#: In `State.spent`: no fit.
NONE = 4


class State(NamedTuple):
    """Where peeling stands. The slots of all frames are rows, as in `edges.py`."""

    residual: Tensor  #: [rows, symbols, width]
    due: Tensor  #: bool [rows]: to be tested in the next pass
    spent: Tensor  #: int64 [rows]: the size of a fit that was subtracted, but not from its own row
    step: Tensor  #: int64 [frames]
    budget: Tensor  #: int64 [frames]: the subtractions that are left

    @classmethod
    def start(cls, slots: Tensor, budget: int) -> "State":
        """For `slots` [frames, slots, symbols, width], and a `budget` for each slot."""
        spent = slots.new_full([slots.shape[:2].numel()], NONE, dtype=torch.long)
        step = spent.new_zeros(len(slots))
        residual = slots.flatten(0, 1).clone(memory_format=torch.contiguous_format)
        return cls(residual, spent > 0, spent, step, step + budget * slots.shape[1])


def subtract(
    state: State, steps: int, rows: Tensor, size: Tensor, messages: tuple[Tensor, Tensor, Tensor]
) -> Tensor:
    """Take the first `size` messages of each of `rows` out of their slots, (21), (30) and (39).

    `messages` are signs, gains and patterns, each [rows, order, ...]. A frame in which nothing
    changes goes to its next step. Changes `state`, and returns what was taken: bool [rows, order].
    """
    if use_kernels(state.residual):
        from diffura.schemes.tanner.paper import subtraction_kernel

        arrays = [each.numpy() for each in (*state, rows, size, *messages)]
        return torch.from_numpy(subtraction_kernel.subtract(steps, NONE, *arrays))
    (signs, gains, patterns), total = messages, len(state.due)
    slots = total // len(state.step)
    frame, valid = rows // slots, torch.arange(signs.shape[1], device=rows.device) < size[:, None]
    edges = patterns + slots * frame[:, None, None]
    edges = edges.masked_fill((patterns < 0) | ~valid[..., None], -1)
    taken = _in_slot_order(rows, edges.flatten(1), size > 0, total)
    valid = valid & taken[:, None]
    edges = edges.masked_fill(~valid[..., None], -1).flatten(0, 1)
    add_messages(state.residual, signs.flatten(0, 1), -gains.flatten(0, 1), edges)

    changed = count_edges(edges, valid.view(-1, 1), total) > 0
    state.spent.index_copy_(0, rows, torch.where(taken, size, state.spent.take(rows)))
    state.spent.masked_fill_(changed, NONE)
    state.budget.index_add_(0, frame, -size * taken)
    due = changed.index_copy(0, rows, changed.take(rows) | ((size > 0) & ~taken)).view(-1, slots)
    stalled = ~due.any(1)
    state.step.add_(stalled)
    goes_on = (state.step < steps) & (state.budget > 0)
    state.due.copy_(((due | stalled[:, None]) & goes_on[:, None]).flatten())
    return valid


def _in_slot_order(rows: Tensor, edges: Tensor, passed: Tensor, total: int) -> Tensor:
    """The fits that `passed`, and whose slot no earlier one of them changes: bool [rows].

    The rounds are fixed. A fit at the end of a longer chain waits for the next pass.
    """
    later = edges.masked_fill(edges <= rows[:, None], -1)

    def unspoilt_by(fits: Tensor) -> Tensor:
        return passed & (count_edges(later, fits[:, None], total).take(rows) == 0)

    surely = unspoilt_by(passed)
    for _ in range(_ROUNDS):
        surely = unspoilt_by(unspoilt_by(surely))
    return surely
