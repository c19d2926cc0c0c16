"""The interleaver of each preamble: where in the data part its user's symbols go."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor, nn

from diffura.seeding import generator

#: All interleavers are drawn beforehand if that takes at most about two seconds: so many of them,
#: with so many channel uses in all.
MAX_TABLE_ROWS, MAX_TABLE_USES = 2**16, 2**27


class Interleavers(nn.Module):
    """A table that moves with the module. Past the limits, the host draws the rows as needed."""

    table: Tensor | None  #: int32 [preambles, symbols]

    def __init__(self, preambles: int, uses: int, symbols: int) -> None:
        super().__init__()
        self.uses, self.symbols = uses, symbols
        fits = preambles <= MAX_TABLE_ROWS and preambles * uses <= MAX_TABLE_USES
        table = _table(preambles, uses, symbols) if fits else None
        self.register_buffer("table", table, persistent=False)

    def forward(self, preambles: Tensor) -> Tensor:
        """int64 [...] -> int64 [..., symbols]."""
        if self.table is not None:
            return self.table[preambles].long()
        distinct, inverse = preambles.cpu().unique(return_inverse=True)
        rows = _draw(distinct.tolist(), self.uses, self.symbols)
        return rows[inverse].to(preambles.device, torch.int64)


def _draw(preambles: Sequence[int], uses: int, symbols: int) -> Tensor:
    rows = torch.empty(len(preambles), symbols, dtype=torch.int32, device="cpu")
    for row, index in zip(rows, preambles, strict=True):
        source = generator("interleaver", index)
        row.copy_(torch.randperm(uses, generator=source, device="cpu")[:symbols])
    return rows


@lru_cache(maxsize=4)
def _table(preambles: int, uses: int, symbols: int) -> Tensor:
    return _draw(range(preambles), uses, symbols)
