"""Puncturing and repetition, which fit a mother code to any length."""

from torch import Tensor, nn

from diffura.codes.llrs import log_2cosh
from diffura.codes.soft_code import SoftResult


class RateMatching(nn.Module):
    """Sent bit j is bit `sources[j]` of a mother codeword of `mother_length` bits."""

    sources: Tensor

    def __init__(self, sources: Tensor, mother_length: int) -> None:
        super().__init__()
        self.mother_length = mother_length
        self.trivial = sources.tolist() == list(range(mother_length))
        self.register_buffer("sources", sources, persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        """[..., mother_length] -> [..., sent bits]."""
        return values if self.trivial else values.index_select(-1, self.sources)

    def combine(self, llr: Tensor) -> Tensor:
        """The mother code's LLRs: the sum over each bit's copies, and 0 where it has none."""
        if self.trivial:
            return llr
        return llr.new_zeros(*llr.shape[:-1], self.mother_length).index_add(-1, self.sources, llr)

    def result(self, llr: Tensor, combined: Tensor, mother: SoftResult) -> SoftResult:
        """The result for the sent bits, from that of the mother code for `combine(llr)`."""
        if self.trivial:
            return mother
        return SoftResult(
            self(mother.extrinsic) + (self(combined) - llr),
            mother.log_evidence + log_2cosh(combined).sum(-1) - log_2cosh(llr).sum(-1),
        )
