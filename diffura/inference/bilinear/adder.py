"""Exact detection of the few senders that share a row, each of which adds ±1 or nothing."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.inference.bilinear.edge_bp import pick
from diffura.kernels import use_kernels

#: Added to each likelihood, whose peak is 1, so that no sample rules a value out.
FLOOR = 1e-6


def adder_llrs(y: Tensor, noise: Tensor, slots: Tensor, mean: Tensor, weight: Tensor) -> Tensor:
    """Each sender's extrinsic LLRs of +1 against -1, [..., senders, samples].

    `y` is real, [..., rows, samples], with Gaussian `noise` of variance [..., rows]. `slots`, int64
    [..., rows, most], lists each row's senders, and then -1. A sender is present with probability
    `weight` [..., senders], and its values have the `mean` [..., senders, samples]. One that is in
    no slot gets zeros.
    """
    if use_kernels(y):
        from diffura.inference.fused.adder_kernel import fused_adder_llrs

        return fused_adder_llrs(y, noise, slots, mean, weight, FLOOR)
    most, senders = slots.shape[-1], weight.shape[-1]
    slots = slots.remainder(senders + 1)  # an empty slot holds one more sender, who is never there
    mean, weight = pad(mean, (0, 0, 0, 1)), pad(weight, (0, 1))[..., None]
    chances = []
    for slot in slots.unbind(-1):
        m, w = pick(mean, slot)[..., None], pick(weight, slot)[..., None]
        chances.append(((w - m).relu() / 2, 1 - w, (w + m).relu() / 2))
    before = [torch.ones_like(y)[..., None]]  # the distribution of the sum of the earlier slots
    for minus, zero, plus in chances[:-1]:
        sums = before[-1]
        before.append(
            pad(minus * sums, (0, 2)) + pad(zero * sums, (1, 1)) + pad(plus * sums, (2, 0))
        )
    gaps = y[..., None] - torch.arange(-most, most + 1, device=y.device)
    after = (gaps.square() / (-2 * noise[..., None, None])).exp() + FLOOR
    llrs = []
    for sums, (minus, zero, plus) in zip(before[::-1], chances[::-1], strict=True):
        low, high = after[..., :-2], after[..., 2:]
        llrs.append(((sums * high).sum(-1) / (sums * low).sum(-1)).log())
        after = minus * low + zero * after[..., 1:-1] + plus * high
    heard = torch.stack(llrs[::-1], -2).flatten(-3, -2)
    places = slots.flatten(-2)[..., None].expand_as(heard)
    return torch.zeros_like(mean).scatter(-2, places, heard)[..., :-1, :]
