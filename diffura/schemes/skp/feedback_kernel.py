"""The kernel of `BasicDecoder.symbol_prior`: one pass before the BCJR kernel, and one after."""

import numpy as np
import torch
from torch import Tensor

from diffura.codes.tail_biting import TailBitingCode
from diffura.codes.tail_biting_kernel import decode_arrays
from diffura.codes.trellis import LEAK
from diffura.kernels.compiler import kernel


def symbol_prior(llr: Tensor, references: int, code: TailBitingCode, wrap: int) -> Tensor:
    """Complex LLRs [terms, length] -> the extrinsic ones."""
    values = np.ascontiguousarray(llr.numpy())
    prior, turns = np.empty_like(values), np.empty(len(values), np.complex64)
    coded = np.empty((len(values), code.length, 2), np.float32)
    _turn(values, references, turns, coded, prior)
    _turn_back(decode_arrays(coded, code.labels.numpy(), wrap, LEAK)[0], turns, prior)
    return torch.from_numpy(prior)


@kernel
def _turn(
    llr: np.ndarray, references: int, turns: np.ndarray, coded: np.ndarray, prior: np.ndarray
) -> None:
    """Fill in the turns, the turned LLRs of the code's bits, and the references' `prior`."""
    for term in range(len(llr)):
        total = np.complex64(0)
        for at in range(references):
            total += llr[term, at]
        for at in range(references):
            prior[term, at] = total - llr[term, at]  # (11)
        quadrant = complex(-0.5 if total.real < 0 else 0.5, 0.5 if total.imag < 0 else -0.5)
        turns[term] = quadrant * (1 + 1j)  # (10)
        for at in range(coded.shape[1]):
            value = llr[term, references + at] * turns[term]
            coded[term, at, 0], coded[term, at, 1] = value.real, value.imag


@kernel
def _turn_back(extrinsic: np.ndarray, turns: np.ndarray, prior: np.ndarray) -> None:
    references = prior.shape[1] - extrinsic.shape[1]
    for term in range(len(prior)):
        for at in range(extrinsic.shape[1]):
            value = complex(extrinsic[term, at, 0], extrinsic[term, at, 1])
            prior[term, references + at] = value * turns[term].conjugate()
