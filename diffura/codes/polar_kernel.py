"""The kernel of `PolarDecoder`'s search, with a path in each vector lane.

A path that survives a fork keeps its lane, and a new one takes the lane of one that died. So each
step runs on whole vectors, and then mends the few lanes whose path has come from another.
"""

from typing import Any

import numpy as np

from diffura.codes.polar_schedule import FROZEN, JOIN, LEFT, RIGHT
from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.vectors import (
    LANES,
    exp,
    first_lane,
    first_lanes,
    lane_max,
    lane_sum,
    load,
    log,
    log_ratio,
    maximum,
    splat,
    store,
    where_negative,
)

_NEVER = 1e30  # the cost in a lane that holds no path
_HALVINGS = 48


@inline
def _rows(count: int, width: int) -> Any:
    """Zeros [count, width] whose vectors do not straddle cache lines."""
    buffer = np.zeros(count * width + LANES, np.float32)
    start = -(np.int64(buffer.ctypes.data) // 4) % LANES
    return buffer[start : start + count * width].reshape(count, width)


@inline
def _moved(origins: Any, paths: int, lanes: Any) -> int:
    """Put the lanes whose path came from another lane into `lanes`, and count them."""
    count = np.uint64(0)
    for lane in range(paths):
        lanes[count] = lane
        count += np.uint64(origins[lane] != lane)
    return np.int64(count)  # type: ignore[return-value]


@inline
def _leaf(llrs: Any, size: int, at: int) -> Any:
    """The cost of a leaf's zero word, and how much more its word of ones costs."""
    cost, total = splat(0), splat(0)
    for first in range(size, 2 * size, 32):
        product = splat(1)
        for row in range(first, min(first + 32, 2 * size)):
            llr = load(llrs, (row, at))
            cost += maximum(-llr, 0)
            total += llr
            product *= 1 + exp(-abs(llr))
        cost += log(product)
    return cost, total


@inline
def _cut(costs: Any, rivals: Any, paths: int, kept: int) -> Any:
    """Bounds on the dearest survivor: at most `kept` cost less than low, at least less than high.

    They are equal unless costs tie. No rival costs less than its own path.
    """
    least, most = splat(-_NEVER), splat(0)
    for at in range(0, paths, LANES):
        rival = load(rivals, (at,))
        least = maximum(least, -rival)
        dearest = rival if kept > paths else load(costs, (at,))
        most = maximum(most, first_lanes(paths - at, dearest, 0))
    low, high = -first_lane(lane_max(least)), first_lane(lane_max(most)) * f32(1.00001) + f32(1e-6)
    if kept == 2 * paths:
        return high, high
    for _ in range(_HALVINGS):
        middle, below = f32(0.5) * (low + high), splat(0)
        if middle <= low or middle >= high:
            break
        for at in range(0, paths, LANES):
            own, rival = load(costs, (at,)) - middle, load(rivals, (at,)) - middle
            below += where_negative(own, 1, 0) + where_negative(rival, 1, 0)
        count = first_lane(lane_sum(below))
        low, high = middle if count <= kept else low, middle if count >= kept else high
    return low, high


@inline
def _exchange(costs: Any, rivals: Any, paths: int, kept: int, born: Any, free: Any) -> int:
    """List the lanes whose rival survives, and as many free lanes; return that number."""
    low, high = _cut(costs, rivals, paths, kept)
    births, room = 0, kept - paths
    for lane in range(paths, kept):
        free[lane - paths] = lane
    if low <= high:
        for lane in range(paths):
            born[np.uint64(births)] = free[np.uint64(room)] = lane
            births += rivals[lane] < low
            room += costs[lane] >= high
    if births != room:  # ties
        for lane in range(paths):
            if births < room and low <= rivals[lane] < high:
                born[births] = lane
                births += 1
            elif room < births and low <= costs[lane] < high:
                free[room] = lane
                room += 1
    return min(births, room)


@inline
def _log_add(first: Any, second: Any) -> Any:
    return maximum(first, second) + log(1 + exp(-abs(first - second)))


@inline
def _weigh(signs: Any, costs: Any, syndromes: Any, paths: int, lost: Any, masses: Any) -> Any:
    """Fill `masses` [2, length]; return the dropped paths' mass, and the log of their unit."""
    top = lane_max(lost)
    log_unlisted = first_lane(top + log(lane_sum(exp(lost - top))))
    log_unit = log_unlisted
    for lane in range(len(costs)):
        if lane < paths and syndromes[lane] == 0:
            log_unit = max(log_unit, -costs[lane])
        else:
            costs[lane] = _NEVER
    for at in range(0, paths, LANES):
        store(costs, (at,), exp(-load(costs, (at,)) - log_unit))
    for row in range(len(signs)):
        zero, one = splat(0), splat(0)
        for at in range(0, paths, LANES):
            sign, weight = load(signs, (row, at)), load(costs, (at,))
            zero += where_negative(sign, 0, weight)
            one += where_negative(sign, weight, 0)
        masses[0, row], masses[1, row] = first_lane(lane_sum(zero)), first_lane(lane_sum(one))
    return first_lane(exp(splat(log_unlisted - log_unit))), log_unit


@kernel
def list_decode(llr: Any, schedule: Any, remainders: Any, list_size: int, penalties: Any) -> Any:
    """The chosen inputs [words, message and CRC] of `llr` [words, length], and whether they pass.

    `remainders` has the CRC syndrome of each input alone. The three results of
    `PolarDecoder.weigh` follow, which are empty if `penalties` is.
    """
    (words, length), inputs = llr.shape, len(remainders)
    width = -(-list_size // LANES) * LANES
    bits, passed = np.empty((words, inputs), np.int64), np.empty(words, np.bool_)
    soft = len(penalties) > 0
    masses = np.empty((words * soft, 2, length), np.float32)
    unlisted, log_unit = np.empty(words * soft, np.float32), np.empty(words * soft, np.float32)
    # A node of size n has its LLRs in rows n to 2n, and its word as ±1 in the rows of its inputs.
    llrs, signs, choices = _rows(2 * length, width), _rows(length, width), _rows(inputs, width)
    by_path = _rows(3, width)
    costs, rivals, mended = by_path[0], by_path[1], by_path[2]
    parents, before = np.empty((inputs, width), np.uint32), np.empty((32, width), np.uint32)
    indices = np.empty((3, width + 1), np.uint32)
    origins, lanes, free = indices[0], indices[1], indices[2]
    syndromes = np.zeros(width, np.int32)
    for word in range(words):
        for row in range(length):
            llrs[length + row, 0] = llr[word, row]
        paths, forks, depth, lost = 1, 0, 0, splat(-_NEVER)
        costs[0], syndromes[0] = 0, 0
        for index in range(len(schedule)):
            step, start, size = schedule[index, 0], schedule[index, 1], schedule[index, 2]
            half = size // 2
            if step == LEFT:
                for row in range(half, size):
                    for at in range(0, paths, LANES):
                        first, second = load(llrs, (row + half, at)), load(llrs, (row + size, at))
                        agree, differ = abs(first + second), abs(first - second)
                        rest = log_ratio(1 + exp(-agree), 1 + exp(-differ))
                        store(llrs, (row, at), 0.5 * (agree - differ) + rest)
            elif step == RIGHT:
                count = _moved(origins, paths, lanes)
                for lane in range(paths):
                    before[depth, lane] = origins[lane]
                depth += 1
                for row in range(half):
                    to, left = np.uint64(half + row), np.uint64(start + row)
                    one, two = np.uint64(size + row), np.uint64(size + half + row)
                    for at in range(0, paths, LANES):
                        turned = load(signs, (left, at)) * load(llrs, (one, at))
                        store(llrs, (to, at), load(llrs, (two, at)) + turned)
                    for each in range(count):
                        own = lanes[each]
                        old = origins[own]
                        llrs[to, own] = llrs[two, old] + signs[left, own] * llrs[one, old]
            elif step == JOIN:
                if start + size == length and not soft:  # the inputs are on record
                    break
                count = _moved(origins, paths, lanes)
                for row in range(half):
                    left, right = np.uint64(start + row), np.uint64(start + half + row)
                    for each in range(count):
                        mended[each] = signs[left, origins[lanes[each]]] * signs[right, lanes[each]]
                    for at in range(0, paths, LANES):
                        store(signs, (left, at), load(signs, (left, at)) * load(signs, (right, at)))
                    for each in range(count):
                        signs[left, lanes[each]] = mended[each]
                depth -= 1
                for lane in range(paths):
                    origins[lane] = before[np.uint64(depth), origins[lane]]
            elif step == FROZEN:
                for at in range(0, paths, LANES):
                    store(costs, (at,), load(costs, (at,)) + _leaf(llrs, size, at)[0])
                    for row in range(start, start + size):
                        store(signs, (row, at), splat(1))
                for lane in range(paths):
                    origins[lane] = lane
            else:
                for at in range(0, paths, LANES):
                    zeros, more = _leaf(llrs, size, at)
                    cost = maximum(load(costs, (at,)) + zeros - maximum(-more, 0), 0)
                    store(costs, (at,), first_lanes(paths - at, cost, _NEVER))
                    store(rivals, (at,), first_lanes(paths - at, cost + abs(more), _NEVER))
                    store(choices, (forks, at), where_negative(more, -1, 1))
                kept = min(2 * paths, list_size)
                for lane in range(kept):
                    origins[lane] = lane
                for each in range(_exchange(costs, rivals, paths, kept, lanes, free)):
                    own, old = free[each], lanes[each]
                    died = costs[own] if own < paths else f32(_NEVER)
                    origins[own], costs[own], syndromes[own] = old, rivals[old], syndromes[old]
                    choices[forks, own], rivals[old] = -choices[forks, old], died
                if soft:  # `rivals` now holds the dropped paths
                    for at in range(0, paths, LANES):
                        lost = _log_add(lost, -load(rivals, (at,)) - penalties[forks])
                paths, remainder = kept, remainders[forks]
                for lane in range(paths):
                    parents[forks, lane] = origins[lane]
                    syndromes[lane] ^= remainder * (choices[forks, lane] < 0)
                for row in range(start, start + size):
                    for at in range(0, paths, LANES):
                        store(signs, (row, at), load(choices, (forks, at)))
                forks += 1
        best = 0
        for lane in range(paths):
            if (syndromes[lane] != 0, costs[lane]) < (syndromes[best] != 0, costs[best]):
                best = lane
        passed[word] = syndromes[best] == 0
        for fork in range(inputs - 1, -1, -1):
            bits[word, fork] = choices[fork, best] < 0
            best = np.int64(parents[fork, best])  # type: ignore[assignment]
        if soft:
            unlisted[word], log_unit[word] = _weigh(
                signs, costs, syndromes, paths, lost, masses[word]
            )
    return bits, passed, masses, unlisted, log_unit
