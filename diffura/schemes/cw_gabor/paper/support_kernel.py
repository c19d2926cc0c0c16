"""The support test (13) and the scores of the symbols that pass it, in one sweep."""

from typing import Any

import numpy as np

from diffura.codes.reed_solomon_list_kernel import BARRED
from diffura.inference.fused.denoisers_kernel import softplus
from diffura.kernels.compiler import f32, kernel


@kernel
def scores(llrs: Any, used: int, least: float) -> Any:
    """log p(sent) of the first `used` of [blocks, columns], where the log-odds exceed `least`."""
    out, bar = np.empty((len(llrs), used), np.float32), f32(-least)
    for block in range(len(llrs)):
        llr, row = llrs[block], out[block]
        for k in range(used):
            row[k] = -softplus(llr[k]) if llr[k] < bar else f32(BARRED)
    return out
