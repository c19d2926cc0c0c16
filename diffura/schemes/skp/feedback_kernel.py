"""The twin of `BasicDecoder.symbol_prior` around the BCJR kernel, with no tensor operations."""

import numpy as np
import torch
from torch import Tensor

from diffura.codes.tail_biting import TailBitingCode
from diffura.codes.tail_biting_kernel import decode_arrays
from diffura.codes.trellis import LEAK


def symbol_prior(llr: Tensor, references: int, code: TailBitingCode, wrap: int) -> Tensor:
    """Complex LLRs [terms, length] -> the extrinsic ones."""
    values = llr.numpy()
    total = values[:, :references].sum(1, keepdims=True)
    turn = np.copysign(0.5, total.view(np.float32)).view(np.complex64).conj() * (1 + 1j)  # (10)
    coded = (values[:, references:] * turn).view(np.float32).reshape(len(values), -1, 2)
    extrinsic = decode_arrays(coded, code.labels.numpy(), wrap, LEAK)[0].view(np.complex64)[..., 0]
    others = total - values[:, :references]  # (11)
    return torch.from_numpy(np.concatenate([others, extrinsic * turn.conj()], 1))
