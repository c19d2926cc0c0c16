"""Moving messages into and out of their slots, for a whole batch.

The slots of all frames are the rows of one tensor, [frames × slots, symbols, width]. A message's
*edges* are its pattern as rows of that tensor: int64 [messages, highest degree], with -1 for none.
"""

import torch
from torch import Tensor

from diffura.kernels import use_kernels


def edges_of(patterns: Tensor, slots: int) -> Tensor:
    """[frames, messages, highest degree] -> the edges, [frames × messages, highest degree]."""
    first = slots * torch.arange(len(patterns), device=patterns.device)[:, None, None]
    return torch.where(patterns >= 0, patterns + first, -1).flatten(0, 1)


def count_edges(edges: Tensor, counted: Tensor, rows: int) -> Tensor:
    """How many of the edges that are `counted` (bool, broadcast) meet each row: int64 [rows]."""
    weights = (counted & (edges >= 0)).flatten().long()
    return edges.new_zeros(rows).index_add_(0, edges.clamp_min(0).flatten(), weights)


def add_messages(rows: Tensor, signs: Tensor, gains: Tensor, edges: Tensor) -> Tensor:
    """Add each message's rank-one term to its `rows`, (11), in place; return them.

    `signs` is [messages, symbols] and `gains` [messages, width].
    """
    if use_kernels(rows):
        from diffura.schemes.tanner import edges_kernel

        arrays = (each.detach().contiguous().numpy() for each in (signs, gains, edges))
        edges_kernel.add_messages(rows.detach().numpy(), *arrays)
        return rows
    terms = signs[:, None, :, None] * (gains[:, None] * (edges >= 0)[..., None])[:, :, None]
    return rows.index_add_(0, edges.clamp_min(0).flatten(), terms.flatten(0, 1))


def correlate(rows: Tensor, signs: Tensor, edges: Tensor) -> Tensor:
    """The channel estimate (18) on each edge, and 0 for none: [messages, highest degree, width]."""
    if use_kernels(rows):
        from diffura.schemes.tanner import edges_kernel

        arrays = (each.contiguous().numpy() for each in (rows, signs, edges))
        return torch.from_numpy(edges_kernel.correlate(*arrays))
    sums = (signs[:, None, None] @ at_edges(rows, edges))[:, :, 0]
    return sums * (edges >= 0)[..., None] / signs.shape[1]


def at_edges(rows: Tensor, edges: Tensor) -> Tensor:
    """[rows, ...] -> [*edges.shape, ...]. Where there is no edge, the first row stands in."""
    chosen = rows.index_select(0, edges.clamp_min(0).flatten())
    return chosen.reshape(*edges.shape, *rows.shape[1:])
