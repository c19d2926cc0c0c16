"""Conversions between bit vectors and integers. The first bit is the most significant."""

import torch
from torch import Tensor


def bits_to_int(bits: Tensor) -> Tensor:
    """[..., width] of 0/1 -> int64 [...], for a width of at most 63."""
    shifts = torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)
    return (bits.long() << shifts).sum(-1)


def int_to_bits(values: Tensor, width: int) -> Tensor:
    """int64 [...] -> int64 [..., width] of 0/1."""
    shifts = torch.arange(width - 1, -1, -1, device=values.device)
    return (values.long().unsqueeze(-1) >> shifts) & 1


def same_messages(listed: Tensor, sent: Tensor) -> Tensor:
    """0/1 [..., list, bits] and [..., users, bits] -> bool [..., list, users]: equal messages."""
    return (2 * listed.float() - 1) @ (2 * sent.float() - 1).mT == listed.shape[-1]
