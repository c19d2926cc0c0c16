"""Arithmetic on LLRs that several decoders share."""

from torch import Tensor
from torch.nn.functional import softplus


def log_2cosh(llr: Tensor) -> Tensor:
    """log(exp(llr / 2) + exp(-llr / 2)), the normaliser of a bit's two weights."""
    return softplus(llr) - llr / 2
