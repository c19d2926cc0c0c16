"""`Selection.search`, fused: frame by frame, on inner products.

A frame's `vectors` are the taps of its candidates and then the antennas of y, [vectors, rows].
"""

import math
from typing import Any

import numpy as np

from diffura.kernels.compiler import kernel

EMPTY = -1
MAX_SWEEPS = 4
#: The greedy pass stops after so many additions that were not worth their price.
MAX_DOUBTFUL = 3
BARRED = -1e300


@kernel
def search(model: Any, vectors: Any, groups: Any, allowed: Any, members: Any, odds: Any) -> None:
    """Change `members` in place, and fill in their log-odds."""
    for frame in range(len(vectors)):
        _search(model, vectors[frame], groups[frame], allowed[frame], members[frame], odds[frame])


@kernel
def _search(model: Any, vectors: Any, groups: Any, allowed: Any, members: Any, odds: Any) -> None:
    taps, _, _, price = model
    count, first = len(groups), len(groups) * taps
    # Each candidate's products with itself and with y; each place's with all vectors.
    own = np.empty((count, taps, taps + len(vectors) - first), np.complex128)
    crossed = np.empty((len(members), taps, len(vectors)), np.complex128)
    held, rises, energy = np.full(len(members), EMPTY), np.empty(count), 0.0
    for y in range(first, len(vectors)):
        energy += _dot(vectors[y], vectors[y]).real
    for row in range(first):
        for k in range(own.shape[2]):
            other = row - row % taps + k if k < taps else first + k - taps
            own[row // taps, row % taps, k] = _dot(vectors[row], vectors[other])
    problem, doubtful = (vectors, groups, allowed, own, crossed, held, energy), 0
    for place in range(len(members)):
        if members[place] == EMPTY and doubtful < MAX_DOUBTFUL:
            best = _offers(model, problem, members, rises)
            if rises[best] == BARRED:
                break
            members[place], doubtful = best, doubtful + (rises[best] < 0)
    for sweep in range(MAX_SWEEPS):
        going = False
        for place in range(len(members) - 1, -1, -1):
            earlier, members[place] = members[place], EMPTY
            if earlier == EMPTY:
                continue
            best = _offers(model, problem, members, rises)
            rise, rises[best], top, total = rises[best], 0.0, 0.0, 0.0
            going |= best != earlier or rise < -price
            members[place] = EMPTY if sweep > 0 and rise < -price else best
            for rival in rises:
                top = max(top, rival)
            for rival in rises:
                total += math.exp(max(rival - top, -700.0))
            odds[place] = rise - top - math.log(total)
        if not going:
            break


@kernel
def _dot(a: Any, b: Any) -> Any:
    total = 0j
    for row in range(len(a)):
        total += a[row].conjugate() * b[row]
    return total


@kernel
def _offers(model: Any, problem: Any, members: Any, rises: Any) -> int:
    """Fill in what each candidate would bring, less its price; return the best candidate."""
    (taps, fading, n0, price), (vectors, groups, allowed, own, crossed, held, before) = (
        model,
        problem,
    )
    first = len(groups) * taps
    antennas = len(vectors) - first
    samples, rank, best = antennas * vectors.shape[1], 0, 0
    # With fading these are rows of a Cholesky factor; without, the members' products as they are.
    factor = np.empty((len(members) * taps, len(vectors)), np.complex128)
    for place, member in enumerate(members):
        for tap in range(taps if member != EMPTY else 0):
            pivot, row = member * taps + tap, factor[rank]
            for k in range(len(vectors)):
                if held[place] != member:
                    crossed[place, tap, k] = _dot(vectors[pivot], vectors[k])
                row[k] = crossed[place, tap, k]
            for earlier in range(rank):
                if not fading:
                    before += 2 * antennas * factor[earlier, pivot].real
                for k in range(len(vectors) if fading else 0):
                    row[k] -= factor[earlier, pivot].conjugate() * factor[earlier, k]
            scale = 1 / math.sqrt(max(row[pivot].real, 0.0) + taps * n0) if fading else 1.0
            for k in range(len(vectors)):
                row[k] *= scale
            for y in range(first, len(vectors)):
                before -= abs(row[y]) ** 2 if fading else 2 * row[y].real - row[pivot].real
            rank += 1
        held[place] = held[place] if member == EMPTY else member
    left, work = np.empty_like(own[0]), np.empty_like(own[0])
    for candidate in range(len(groups)):
        rises[candidate], free = BARRED, allowed[candidate]
        for member in members:
            free &= (
                member == EMPTY or groups[member] != groups[candidate] or groups[member] == EMPTY
            )
        if not free:
            continue
        start, after, penalty = candidate * taps, before, 0.0
        for tap in range(taps):
            for k in range(taps + antennas):
                left[tap, k] = own[candidate, tap, k]
                for i in range(rank):
                    if fading:
                        other = factor[i, start + k if k < taps else first + k - taps]
                        left[tap, k] -= factor[i, start + tap].conjugate() * other
                    elif k >= taps:
                        left[tap, k] -= factor[i, start]
        if fading:
            after -= _eliminate(left, taps * n0, work)[0]
            penalty = antennas * _eliminate(left, taps * max(after / samples, n0), work)[1]
        for y in range(0 if fading else antennas):
            after += left[0, 0].real - 2 * left[0, 1 + y].real
        rises[candidate] = _cost(before, samples, n0) - _cost(after, samples, n0) - penalty - price
        best = candidate if rises[candidate] > rises[best] else best
    return best


@kernel
def _cost(energy: float, samples: int, n0: float) -> float:
    variance = max(energy / samples, n0)
    return samples * math.log(variance) + energy / variance


@kernel
def _eliminate(matrix: Any, ridge: float, work: Any) -> Any:
    """For a `matrix` [G B]: the trace of Bᴴ (G + ridge)⁻¹ B, and log det(1 + G / ridge)."""
    size, quadratic, log_determinant = len(matrix), 0.0, 0.0
    for i in range(size):
        for k in range(i, matrix.shape[1]):
            work[i, k] = matrix[i, k]
            for j in range(i):
                work[i, k] -= work[j, i].conjugate() * work[j, k] * (1 / work[j, j].real)
        pivot = max(work[i, i].real, 0.0) + ridge
        work[i, i], log_determinant = pivot, log_determinant + math.log(pivot / ridge)
        for k in range(size, matrix.shape[1]):
            quadratic += (work[i, k].real ** 2 + work[i, k].imag ** 2) / pivot
    return quadratic, log_determinant
