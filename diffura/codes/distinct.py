"""The best distinct words of each frame's list."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

#: Odd, and without a pattern. Words are compared by a polynomial in it, modulo 2^64.
HASH_BASE = 0x5851F42D4C957F2D


def best_distinct(words: Tensor, scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` best of words [frames, list, length] with scores [frames, list], best first.

    A word keeps the best score of its copies. A score of -inf marks a place that holds no word.
    """
    scores, order = scores.sort(descending=True, stable=True)
    powers = words.new_full(words.shape[-1:], HASH_BASE).cumprod(0)
    keys, by_key = (words * powers).sum(-1).gather(1, order).sort(stable=True)
    repeated = pad(keys[:, 1:] == keys[:, :-1], (1, 0))
    scores = scores.masked_fill(torch.empty_like(repeated).scatter(1, by_key, repeated), -math.inf)
    scores, best = scores.sort(descending=True, stable=True)
    chosen = order.gather(1, best[:, :count])
    return words.take_along_dim(chosen[..., None], 1), scores[:, :count]
