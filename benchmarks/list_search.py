"""CW-Gabor's list search: what it loses, its kernel against torch, and frames against 0.1.0."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

import diffura
from benchmarks.release import against_release
from benchmarks.timing import Comparison, compare
from diffura.analysis.table import Row, Table
from diffura.codes.reed_solomon_list import ListDecoder
from diffura.kernels import plain_torch
from diffura.schemes.cw_gabor import ConstantWeightReceiver

#: The unsourced codes of the paper's Section VI: n, k, bits a symbol, block length, frames.
CODES = [
    (5, 3, 12, 149, 300),
    (7, 3, 12, 257, 300),
    (7, 5, 13, 257, 200),
    (9, 7, 14, 389, 100),
    (11, 7, 14, 431, 100),
]
EBN0_DB = 2.5
SEED = 5
#: Words -> frames.
WHOLE_FRAMES = {
    "scheme=cw_gabor": 200,
    "scheme=cw_gabor ebn0_db=3 receiver.threshold=1e-7": 100,
    "scheme=cw_gabor ebn0_db=1.5 receiver=enhanced": 100,
    "scheme=cw_gabor channel=rayleigh users=6": 60,
}


def _in_torch(decoder: ListDecoder, scores: Tensor) -> None:
    with plain_torch():
        decoder.best(scores, 3)


@torch.no_grad()
def _code(n: int, k: int, bits: int, length: int, count: int) -> tuple[Row, Comparison]:
    """Why each word is lost: a symbol below the threshold, likelier words, or the budget."""
    sizes = {"sections": n, "message_symbols": k, "symbol_bits": bits, "length": length}
    link = diffura.build("scheme=cw_gabor", *(f"scheme.{key}={v}" for key, v in sizes.items()))
    receiver, unsupported, outranked, cut = link.receiver, 0, 0, 0
    assert isinstance(receiver, ConstantWeightReceiver)
    for index in range(count):
        frame = link.simulate(EBN0_DB, [index], SEED)
        log_odds, kept = receiver.unroll(frame.y, frame.n0)
        scores = logsigmoid(log_odds).masked_fill(~kept.hard, -math.inf)[0]
        words, totals = receiver.outer.best(scores, link.users)
        sent = receiver.encoder.code.encode(frame.bits[0])
        own = scores[0].gather(1, sent.T).sum(0)
        lost = own.isfinite() & ~(sent[:, None] == words[0]).all(-1).any(-1)
        unsupported += int(own.isinf().sum())
        outranked += int((lost & (own <= totals[0, -1])).sum())
        cut += int((lost & (own > totals[0, -1])).sum())
    name = f"RS({n}, {k})"
    row: Row = {"code": name, "words sent": count * link.users, "not in the support": unsupported}
    paths = (partial(_in_torch, receiver.outer, scores), partial(receiver.outer.best, scores, 3))
    return row | {"outranked": outranked, "cut": cut}, compare(name, "plain torch", *paths)


def measure() -> list[Comparison | Table]:
    """The search is timed on the last frame of each code."""
    rows, comparisons = zip(*(_code(*code) for code in CODES), strict=True)
    losses = Table(f"Words that `paper` loses with 3 users on AWGN at {EBN0_DB} dB", list(rows))
    return [*comparisons, losses, *(against_release(*each) for each in WHOLE_FRAMES.items())]
