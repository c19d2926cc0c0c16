"""Ordered-statistics decoding of order 2, for words on which belief propagation has stalled."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from diffura.codes.ldpc import LdpcCode

#: The most generator entries that are searched at once: what a cache holds, or a device's memory.
_ENTRIES_ON_CPU, _ENTRIES_ELSEWHERE = 2**22, 2**27
_PACKED = 64


def search_codeword(code: LdpcCode, llr: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest word under the channel's `llr` [..., length], near any of its `guesses`.

    `guesses` is [..., tries, length]. A guess's most reliable independent bits are kept, with up
    to two of them flipped. Returns the word, bool [..., length], and its log-odds [...] against
    all others, as if those were drawn at random.
    """
    llr = llr[..., None, :]
    entries = _ENTRIES_ON_CPU if llr.device.type == "cpu" else _ENTRIES_ELSEWHERE
    size = max(entries // code.generator.numel(), 1)
    blocks = (
        each.reshape(-1, code.length).split(size) for each in (llr.expand_as(guesses), guesses)
    )
    signs = torch.cat([_search(code, *block) for block in zip(*blocks, strict=True)])
    signs = signs.view(guesses.shape)
    log_probability, best = logsigmoid(signs * llr).sum(-1).max(-1)
    word = signs.take_along_dim(best[..., None, None], -2)[..., 0, :] < 0
    return word, log_probability + (code.length - code.dimension) * math.log(2)


def _search(code: LdpcCode, llr: Tensor, guess: Tensor) -> Tensor:
    """The signs of the best word near each guess; all are [words, length]."""
    order = guess.abs().argsort(descending=True, stable=True)
    columns = _reduce(code.generator.mT.long()[order]).to(llr)  # [words, length, dimension]
    kept = (guess.gather(1, order).gather(1, columns.argmax(1)) < 0).to(llr)
    start = 1 - 2 * (columns @ kept[..., None] % 2)
    flips = 1 - 2 * pad(columns, (0, 1))
    matches = (flips * (start * llr.gather(1, order)[..., None])).mT @ flips
    best = matches.flatten(1).argmax(1)[:, None, None]
    pair = torch.cat([best // flips.shape[2], best % flips.shape[2]], 2)
    signs = start[..., 0] * flips.take_along_dim(pair, 2).prod(2)
    return torch.empty_like(signs).scatter(1, order, signs)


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
