"""`subtraction.subtract` as one loop over the rows."""

import numpy as np

from diffura.kernels.compiler import kernel
from diffura.schemes.tanner.edges_kernel import Array, add_messages


@kernel
def subtract(
    steps: int,
    no_fit: int,
    residual: Array,
    due: Array,
    spent: Array,
    step: Array,
    budget: Array,
    rows: Array,
    size: Array,
    signs: Array,
    gains: Array,
    patterns: Array,
) -> Array:
    """bool [rows, order]."""
    slots, valid = len(due) // len(step), np.zeros(signs.shape[:2], np.bool_)
    edges, minus = np.empty(patterns.shape[1:], np.int64), np.empty(gains.shape[1:], np.float32)
    stalled = np.ones(len(step), np.bool_)
    for row in range(len(due)):
        due[row] = False
    for fit, row in enumerate(rows):
        if size[fit] == 0 or due[row]:  # a fit whose slot has changed is out of date
            continue
        frame, spent[row] = row // slots, size[fit]
        budget[frame] -= size[fit]
        stalled[frame] = False
        for message in range(size[fit]):
            valid[fit, message] = True
            for axis in range(gains.shape[2]):
                minus[message, axis] = -gains[fit, message, axis]
            for place, slot in enumerate(patterns[fit, message]):
                edges[message, place] = -1 if slot < 0 else frame * slots + slot
                if slot >= 0:
                    due[frame * slots + slot], spent[frame * slots + slot] = True, no_fit
        add_messages(residual, signs[fit], minus, edges[: size[fit]])
    for frame in range(len(step)):
        step[frame] += stalled[frame]
        goes_on = step[frame] < steps and budget[frame] > 0
        for row in range(frame * slots, (frame + 1) * slots):
            due[row] = goes_on and (due[row] or stalled[frame])
    return valid
