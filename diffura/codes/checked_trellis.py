"""BCJR of a tail-biting code whose information bits also satisfy a few parity checks, as of a CRC.

The indicator of r checks is the mean of 2^r products of signs. Each product is one BCJR in which
some information bits flip the sign of their branches, and the runs add up.
"""

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.codes.tail_biting import TailBitingCode
from diffura.kernels import use_kernels

_MOST_LLR, _TINY = 15.0, 1e-30


def decode_checked(
    code: TailBitingCode, llr: Tensor, checks: Tensor, prior: Tensor, wrap: int
) -> tuple[Tensor, Tensor]:
    """The coded bits' extrinsic LLRs, and what `llr` alone says of the syndrome, [words, 2^r].

    `llr` is [words, length, outputs]. A word's syndrome is its information bits times `checks`
    [length, r], read as a number, and `prior` [words, 2^r] holds its positive weights. This costs
    2^r times as much as `code.decode`.
    """
    subsets = int_to_bits(torch.arange(prior.shape[-1], device=llr.device), checks.shape[-1]).to(
        llr
    )
    signs, hadamard = (1 - 2 * (subsets @ part.to(llr).T % 2) for part in (checks, subsets))
    shares = hadamard @ prior.T
    ones = int_to_bits(torch.arange(2**code.outputs, device=llr.device), code.outputs).to(llr)
    llr = llr.clamp(-_MOST_LLR, _MOST_LLR).permute(1, 2, 0)
    weights = (-ones @ llr).softmax(1)  # [length, labels, words]
    if use_kernels(llr):
        from diffura.codes.checked_trellis_kernel import label_sums

        sums, first = label_sums(code.labels, weights, signs, shares, wrap)
    else:
        sums, first = _label_sums(code, weights, signs, shares, wrap)
    joint = sums.relu() * weights + _TINY
    extrinsic = ((1 - ones).T @ joint).log() - (ones.T @ joint).log() - llr
    syndromes = (hadamard @ (first * weights[0]).sum(1)).relu().T + _TINY
    return extrinsic.permute(2, 0, 1).contiguous(), syndromes / syndromes.sum(-1, keepdim=True)


def _label_sums(
    code: TailBitingCode, weights: Tensor, signs: Tensor, shares: Tensor, wrap: int
) -> tuple[Tensor, Tensor]:
    """Alpha times beta by label, over all runs [length, labels, words], and each run's at step 0.

    The first run has no signs. Its normalisers serve all, and it alone goes round the circle.
    """
    length, labels, words = weights.shape
    straight, crossed = weights[:, code.labels], weights[:, labels - 1 - code.labels]
    signs = signs.T[..., None, None]
    alpha = beta = weights.new_ones(1, code.states, words)
    alphas, sums = [], []
    for step in range(-wrap, length):
        t = step % length
        alphas.append(alpha)
        even, odd = alpha.unflatten(1, (-1, 2)).unbind(2)
        low, high = straight[t] * even + crossed[t] * odd, crossed[t] * even + straight[t] * odd
        alpha = torch.cat(torch.broadcast_tensors(low, high * (signs[t] if step >= 0 else 1)), 1)
        alpha = alpha / alpha[0].sum(0)
    by_label = (torch.arange(labels, device=weights.device)[:, None] == code.labels).to(weights)
    for step in range(length + wrap - 1, -1, -1):
        t = step % length
        low, high = beta.chunk(2, 1)
        if step < length:
            high = high * signs[t]
            even, odd = alphas[wrap + t].unflatten(1, (-1, 2)).unbind(2)
            runs = by_label @ (even * low + odd * high)
            runs = runs + by_label.flip(0) @ (even * high + odd * low)
            sums.append((shares[:, None] * runs).sum(0))
        before = straight[t] * low + crossed[t] * high, crossed[t] * low + straight[t] * high
        beta = torch.stack(before, 2).flatten(1, 2)
        beta = beta / beta[0].sum(0)
    return torch.stack(sums[::-1]), runs
