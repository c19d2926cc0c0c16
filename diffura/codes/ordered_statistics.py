"""Ordered-statistics decoding of order 2, for words on which belief propagation has stalled."""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from diffura.kernels import use_kernels

#: The most generator entries that are searched at once: what a cache holds, or a device's memory.
_ENTRIES_ON_CPU, _ENTRIES_ELSEWHERE = 2**22, 2**27
_PACKED = 64


class LinearCode(Protocol):
    """An `LdpcCode` or a `SoftCode`."""

    length: int
    dimension: int

    @property
    def generator(self) -> Tensor:
        """Float [dimension, length] of 0/1."""


def search_codeword(code: LinearCode, llr: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest word under the channel's `llr` [..., length], near any of its `guesses`.

    `guesses` is [..., tries, length]. A guess's most reliable independent bits are kept, with up
    to two of them flipped. Returns the word, bool [..., length], and its log-odds [...] against
    all others, as if those were drawn at random.
    """
    llr = llr[..., None, :]
    signs = nearby_codewords(code, llr, guesses)[..., 0, :]
    log_probability, best = logsigmoid(signs * llr).sum(-1).max(-1)
    word = signs.take_along_dim(best[..., None, None], -2)[..., 0, :] < 0
    return word, log_probability + (code.length - code.dimension) * math.log(2)


def codeword_log_odds(code: LinearCode, llr: Tensor, codewords: Tensor) -> Tensor:
    """The log-odds that `search_codeword` would give these codewords, bool [..., length]."""
    log_probability = logsigmoid(torch.where(codewords, -llr, llr)).sum(-1)
    return log_probability + (code.length - code.dimension) * math.log(2)


def nearby_codewords(code: LinearCode, llr: Tensor, guesses: Tensor, kept: int = 1) -> Tensor:
    """The signs of the `kept` likeliest words near each guess, best first: [..., kept, length].

    `llr` broadcasts to `guesses` [..., length]. A tiny code may have fewer such words.
    """
    shape, kept = guesses.shape[:-1], min(kept, 1 + code.dimension * (code.dimension + 1) // 2)
    llr, guesses = (each.reshape(-1, code.length) for each in (llr.expand_as(guesses), guesses))
    if use_kernels(llr):
        return _fused_search(code, llr, guesses, kept).view(*shape, kept, code.length)
    order = guesses.abs().argsort(descending=True, stable=True)
    entries = _ENTRIES_ON_CPU if llr.device.type == "cpu" else _ENTRIES_ELSEWHERE
    size = max(entries // code.generator.numel(), 1)
    blocks = zip(llr.split(size), guesses.split(size), order.split(size), strict=True)
    signs = torch.cat([_search(code, *block, kept) for block in blocks])
    return signs.view(*shape, kept, code.length)


def _search(code: LinearCode, llr: Tensor, guess: Tensor, order: Tensor, kept: int) -> Tensor:
    """[words, length] -> [words, kept, length]."""
    columns = _reduce(code.generator.mT.long()[order]).to(llr)  # [words, length, dimension]
    trusted = (guess.gather(1, order).gather(1, columns.argmax(1)) < 0).to(llr)
    start = 1 - 2 * (columns @ trusted[..., None] % 2)
    flips = 1 - 2 * pad(columns, (0, 1))  # the last column flips nothing
    matches = (flips * (start * llr.gather(1, order)[..., None])).mT @ flips
    index = torch.arange(code.dimension + 1, device=llr.device)
    distinct = index >= (index[:, None] + 1).clamp_max(code.dimension)
    best = torch.where(distinct, matches, -torch.inf).flatten(1).topk(kept).indices[:, None]
    first, second = (flips.take_along_dim(i, 2) for i in (best // len(index), best % len(index)))
    signs = (start * first * second).mT
    return torch.empty_like(signs).scatter(2, order[:, None].expand_as(signs), signs)


def _fused_search(code: LinearCode, llr: Tensor, guess: Tensor, kept: int) -> Tensor:
    from diffura.codes.ordered_statistics_kernel import search

    signs = llr.new_empty(len(llr), kept, code.length, dtype=torch.float32)
    arrays = (code.generator.bool(), llr.float(), guess.float(), signs)
    search(*(each.contiguous().numpy() for each in arrays))
    return signs


def _reduce(matrices: Tensor) -> Tensor:
    """Eliminate over GF(2), in int64 [words, length, rank] of 0/1 with independent columns.

    Afterwards each column's first 1 is the only 1 of its row.
    """
    length, rank = matrices.shape[1:]
    shifts = torch.arange(_PACKED, device=matrices.device)[:, None]
    grouped = pad(matrices, (0, 0, 0, -length % _PACKED)).unflatten(1, (-1, _PACKED))
    packed = (grouped << shifts).sum(2)
    others = ~torch.eye(rank, dtype=torch.bool, device=matrices.device)
    for index in range(rank):
        column = packed[:, :, index : index + 1]
        first = (column != 0).byte().argmax(1, keepdim=True)
        row = packed.gather(1, first.expand(-1, -1, rank))
        own = row[:, :, index : index + 1]
        holders = (row & (own & -own)).bool() & others[index]  # x & -x is the lowest 1 of x
        packed = packed ^ (column * holders)
    return ((packed[:, :, None] >> shifts) & 1).flatten(1, 2)[:, :length]
