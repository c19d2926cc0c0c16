"""Ordered-statistics decoding of order 2, for words on which belief propagation has stalled."""

import math

import torch
from torch import Tensor

from diffura.codes.ldpc import LdpcCode, row_reduce


def search_codeword(code: LdpcCode, llr: Tensor, guesses: Tensor) -> tuple[Tensor, float]:
    """The likeliest word under the channel's `llr` [length], near any of `guesses` [tries, length].

    A guess's most reliable independent bits are kept, with up to two of them flipped. Also
    returns the word's log-odds against all others, as if those were drawn at random.
    """
    generator = code.generator.bool().cpu().numpy()
    best, best_match = llr, -math.inf
    for guess in guesses:
        order = guess.abs().argsort(descending=True, stable=True)
        reduced, pivots = row_reduce(generator[:, order.cpu().numpy()])
        rows = torch.from_numpy(reduced).to(llr)[:, order.argsort()]
        kept = (guess[order[torch.from_numpy(pivots).to(order)]] < 0).to(llr)
        start = 1 - 2 * (kept @ rows % 2)
        flips = 1 - 2 * torch.cat([rows, torch.zeros_like(rows[:1])])
        matches = (flips * (start * llr)) @ flips.mT
        first, second = divmod(int(matches.argmax()), len(flips))
        if matches[first, second] > best_match:
            best, best_match = start * flips[first] * flips[second], float(matches[first, second])
    log_probability = torch.nn.functional.logsigmoid(best * llr).sum().item()
    return best < 0, log_probability + (code.length - code.dimension) * math.log(2)
