"""`Response.shift` for one state, inside a kernel or from a loop over NumPy arrays."""

import numpy as np

from diffura.kernels.compiler import kernel
from diffura.parameters.responses import LIMIT


@kernel
def shift(first: np.ndarray, second: np.ndarray, statistics: np.ndarray) -> np.ndarray:
    """`Response.arrays()` and [inputs] -> float32 [outputs]."""
    inputs, hidden = len(statistics), first.shape[1]
    output = second[-1].copy()
    for unit in range(inputs + hidden):
        if unit < inputs:
            activation = np.float32(statistics[unit])
        else:
            total = first[-1, unit - inputs]
            for index in range(inputs):
                total += np.float32(statistics[index]) * first[index, unit - inputs]
            activation = total / np.sqrt(np.float32(1) + total * total)
        for index in range(len(output)):
            output[index] += activation * second[unit, index]
    for index in range(len(output)):
        output[index] /= np.sqrt(1 + (output[index] / LIMIT) ** 2)
    return output
