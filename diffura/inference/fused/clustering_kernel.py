"""`clustering.kmeans` for one point set, for use inside other kernels.

Points are float32 [dimensions, points], so the loops over them vectorise. Pad them to `padded`
with points of weight 0.
"""

import numpy as np

from diffura.inference.bilinear.clustering import MAX_ITERATIONS
from diffura.kernels.compiler import f32, inline, kernel

Array = np.ndarray
#: Pass constants as np.int64, or numba compiles the callee again for each literal value.
Count = int | np.int64


@inline
def padded(points: int) -> int:
    """The next count at which a vectorised loop has no remainder."""
    return (points + 31) // 32 * 32


@kernel
def assign(points: Array, centres: Array, first: Count, last: int, state: Array) -> None:
    """Let the centres from `first` to just below `last` compete for each point.

    `state` is [3, points]: each point's label, its squared distance, and room to work in.
    """
    labels, least, distance = state[0], state[1], state[2]
    for centre in range(first, last):
        for point in range(len(distance)):
            distance[point] = 0
        for axis in range(len(points)):
            value, row = centres[centre, axis], points[axis]
            for point in range(len(distance)):
                distance[point] += (row[point] - value) * (row[point] - value)
        for point in range(len(distance)):
            nearer = (centre == 0) | (distance[point] < least[point])
            labels[point] = f32(centre) if nearer else labels[point]
            least[point] = distance[point] if nearer else least[point]


@inline
def _dot(left: Array, right: Array) -> float:
    total = f32(0)
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@inline
def _seed(points: Array, weights: Array, seed: int, centres: Array, state: Array) -> None:
    for centre in range(len(centres)):
        for axis in range(len(points)):
            centres[centre, axis] = points[axis, seed]
        assign(points, centres, centre, centre + 1, state)
        seed, farthest = 0, f32(0)
        for point in range(len(weights) if centre + 1 < len(centres) else 0):
            if state[1, point] * weights[point] > farthest:
                seed, farthest = point, state[1, point]


@inline
def _lloyd(points: Array, weights: Array, centres: Array, state: Array, shares: Array) -> None:
    labels = state[0]
    for iteration in range(MAX_ITERATIONS):
        settled = iteration > 0
        for centre in range(len(centres)):
            share, size, moved = shares[centre], f32(0), f32(0)
            for point in range(len(share)):
                member = weights[point] if labels[point] == f32(centre) else f32(0)
                moved += abs(member - share[point])
                size += member
                share[point] = member
            if size > 0 and (iteration == 0 or moved > 0):
                settled = False
                for axis in range(len(points)):
                    centres[centre, axis] = _dot(share, points[axis]) / size
        if settled:
            return
        assign(points, centres, np.int64(0), len(centres), state)


@kernel
def kmeans(points: Array, weights: Array, restarts: Count, best: Array, state: Array) -> None:
    """Fill in the centres `best` [clusters, dimensions], and `state` as `assign` does."""
    centres = np.empty(best.shape, np.float32)
    shares = np.zeros((len(best), len(weights)), np.float32)
    seed, least = len(weights), f32(0)
    for restart in range(restarts):
        seed -= 1
        while seed > 0 and weights[seed] == 0:
            seed -= 1
        if seed < 0:
            break
        _seed(points, weights, seed, centres, state)
        _lloyd(points, weights, centres, state, shares)
        error = _dot(state[1], weights)
        if restart == 0 or error < least:
            least = error
            for centre in range(len(best)):
                for axis in range(len(points)):
                    best[centre, axis] = centres[centre, axis]
    if restarts > 1:
        assign(points, best, np.int64(0), len(best), state)
