"""Arithmetic on LLRs that several decoders share."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

#: A word whose LLRs are typically larger is scaled down, since every decoder saturates.
LARGE = 16.0
#: Its typical LLR becomes this many times the mean LLR of the channel whose capacity is the rate.
MARGIN = 1.75


def log_2cosh(llr: Tensor) -> Tensor:
    """log(exp(llr / 2) + exp(-llr / 2)), the normaliser of a bit's two weights."""
    return softplus(llr) - llr / 2


def finite(llr: Tensor) -> Tensor:
    """Words [..., length] in which an infinite LLR has become one far above all the others."""
    infinite = llr.isinf()
    if llr.is_cpu and not torch.compiler.is_compiling() and not infinite.any():
        return llr
    sizes = llr.detach().abs().masked_fill(infinite, 0)
    sure = (4 * sizes.amax(-1, keepdim=True)).clamp_min(4 * LARGE)
    return torch.where(infinite, sure * llr.detach().sign(), llr)


def usual_llr(rate: float) -> float:
    """The size of an LLR a little above the waterfall of a code of this rate."""
    return float(min(MARGIN * 2 * (4**rate - 1), LARGE))


def scale_for(llr: Tensor, usual: float) -> Tensor | float:
    """The factor that gives words [..., length] of large LLRs the `usual` size, [..., 1].

    It is 1 for other words. A word's typical size is the median, without the zeros, which are
    erasures, and without the largest size, which may mark known bits.
    """
    sizes = llr.detach().abs()
    if llr.is_cpu and not torch.compiler.is_compiling():  # elsewhere, this would be a wait
        large = (sizes > LARGE).sum(-1, dtype=torch.int32)
        if not (2 * large >= sizes.count_nonzero(-1)).any():
            return 1.0
    largest = sizes.amax(-1, keepdim=True)
    counted = (sizes > 0) & (sizes < largest)
    middle = counted.sum(-1, keepdim=True) // 2
    typical = sizes.where(counted, largest).sort().values.gather(-1, middle)
    # Signs and erasures alone are those of an erasure channel, whose signs deserve more trust.
    erased = ~counted.any(-1, keepdim=True) & (sizes == 0).any(-1, keepdim=True)
    target = torch.full_like(typical, usual).masked_fill(erased, max(usual, LARGE / 2))
    return torch.where((typical > LARGE) & typical.isfinite(), target / typical, 1)


def unscaled_evidence(log_evidence: Tensor, llr: Tensor, scale: Tensor | float) -> Tensor:
    """The log-evidence [...] of `llr` from that of `scale * llr`, as if one codeword made it."""
    if not isinstance(scale, Tensor):
        return log_evidence
    scaled, own = (softplus(-each.abs()).sum(-1) for each in (scale * llr, llr))
    return log_evidence.where(scale[..., 0] == 1, (log_evidence + scaled) / scale[..., 0] - own)
