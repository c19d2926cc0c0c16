"""What the samples on a pattern say of it: whether it was sent, and with which word.

A sample r = a x + Gaussian noise of variance v enters as `field` = a r / v, which is half its
LLR, and `snr` = a² / v. Both are [..., length]. Evidence is a log-likelihood ratio against a
pattern that nobody sent.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.codes.list_decoding import SHARPEN
from diffura.codes.tail_biting import TailBitingCode

#: How far BCJR starts early, round the circle, in lengths of the code's memory. A word that is
#: decided hard needs far more than soft values do.
SOFT_WRAP, HARD_WRAP = 3, 8
_LOG_2 = math.log(2)


class Belief(NamedTuple):
    """The code's view of one pattern."""

    energy: Tensor  #: [...]: the evidence if the symbols were independent
    parity: Tensor  #: [...]: what the code adds to that
    own: Tensor  #: [..., length]: each sample's part in the evidence
    extrinsic: Tensor  #: [..., length]: half of each symbol's LLR, without its own sample


def log_cosh(x: Tensor) -> Tensor:
    """log cosh x, for any x."""
    return softplus(x, beta=2).mul(2) - x - _LOG_2


def belief(code: TailBitingCode, field: Tensor, snr: Tensor, wrap: int = SOFT_WRAP) -> Belief:
    """BCJR, whose evidence makes the likelihood a mean over all codewords."""
    soft = code.decode(2 * field.unflatten(-1, (-1, code.outputs)), wrap * code.memory)
    extrinsic, cost = soft.extrinsic.flatten(-2) / 2, snr / 2
    return Belief(
        energy=(log_cosh(field) - cost).sum(-1),
        parity=soft.log_evidence + (field.shape[-1] - code.length) * _LOG_2,
        own=log_cosh(field + extrinsic) - log_cosh(extrinsic) - cost,
        extrinsic=extrinsic,
    )


def likeliest_word(code: TailBitingCode, field: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
    """Its information bits, and its term in the mean over all codewords, as evidence."""
    llr = 2 * SHARPEN * field.unflatten(-1, (-1, code.outputs))
    bits = (code.decode(llr, HARD_WRAP * code.memory).information < 0).long()
    signs = 1 - 2 * code(bits).flatten(-2)
    return bits, torch.addcmul(-snr / 2, signs.to(field), field).sum(-1) - code.length * _LOG_2
