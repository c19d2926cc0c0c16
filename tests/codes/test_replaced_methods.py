"""A kernel never stands in for a method that a user has replaced."""

import pytest
import torch

from diffura import codes
from diffura.codebooks import GaborCodebook
from diffura.codebooks.operators_kernel import array_operator
from diffura.codes.on_off import OnOffPatterns

RS, POLAR, SCORES = codes.ReedSolomon(5, 2, 4), codes.PolarCode(8, 3), torch.eye(16)[None, :5]
CASES = [
    (codes.TailBitingCode, ([5, 7], 6), "_recursions", lambda m: m.decode(torch.ones(6, 2), 4)),
    (codes.PolarDecoder, (POLAR,), "search", lambda m: m(torch.ones(8))),
    (codes.PolarDecoder, (POLAR,), "search", lambda m: m.weigh(torch.ones(1, 8), torch.ones(3))),
    (codes.ReedSolomon, (5, 2, 4), "complete", lambda m: m.encode([0] * 8)),
    (codes.SymbolBP, (RS,), "_transform", lambda m: m(SCORES)),
    (codes.ListDecoder, (RS, 2), "search", lambda m: m.best(SCORES, 1)),
    (OnOffPatterns, (3, 4, 16), "positions", lambda m: m.totals(torch.ones(1, 16))),
    (GaborCodebook, (7, 20), "forward", lambda m: array_operator(m, 1).forward()),
]


@pytest.mark.parametrize(("kind", "arguments", "method", "call"), CASES)
@torch.no_grad()
def test_an_overridden_method_runs(kind, arguments, method, call):
    def replacement(*_):
        raise LookupError(method)

    with pytest.raises(LookupError, match=method):
        call(type("Mine", (kind,), {method: replacement})(*arguments))
