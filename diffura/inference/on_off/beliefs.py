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
from diffura.codes.soft_code import SoftCode
from diffura.codes.soft_convolutional import HARD_WRAP, SOFT_WRAP
from diffura.codes.tail_biting import TailBitingCode

#: The scheme's own code, or the one of the config group `code`.
Code = TailBitingCode | SoftCode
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


def dimension_of(code: Code) -> int:
    """The bits that a codeword carries."""
    return code.length if isinstance(code, TailBitingCode) else code.dimension


def signs_of(code: Code, bits: Tensor) -> Tensor:
    """[..., dimension] of 0/1 -> the codewords' BPSK symbols, [..., length]."""
    words = code.encode(bits)
    return 1 - 2 * (words.flatten(-2) if isinstance(code, TailBitingCode) else words)


def belief(code: Code, field: Tensor, snr: Tensor, wrap: int = SOFT_WRAP) -> Belief:
    """The code's evidence makes the likelihood a mean over all codewords.

    `wrap` is for the scheme's own code; a `SoftCode` holds the settings of its decoder.
    """
    if isinstance(code, TailBitingCode):
        soft = code.decode(2 * field.unflatten(-1, (-1, code.outputs)), wrap * code.memory)
        llr, log_evidence = soft.extrinsic.flatten(-2), soft.log_evidence
    else:
        llr, log_evidence = code.infer(2 * field)
    extrinsic, cost = llr / 2, snr / 2
    return Belief(
        energy=(log_cosh(field) - cost).sum(-1),
        parity=log_evidence + (field.shape[-1] - dimension_of(code)) * _LOG_2,
        own=log_cosh(field + extrinsic) - log_cosh(extrinsic) - cost,
        extrinsic=extrinsic,
    )


def likeliest_word(code: Code, field: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
    """Its information bits, and its term in the mean over all codewords, as evidence."""
    if isinstance(code, TailBitingCode):
        llr = 2 * SHARPEN * field.unflatten(-1, (-1, code.outputs))
        bits = (code.decode(llr, HARD_WRAP * code.memory).information < 0).long()
    else:
        bits = code.decide(2 * field)
    fit = torch.addcmul(-snr / 2, signs_of(code, bits).to(field), field).sum(-1)
    return bits, fit - dimension_of(code) * _LOG_2
