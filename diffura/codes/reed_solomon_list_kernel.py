"""`ListDecoder.best`, fused: it visits only the combinations that it keeps, and joins by hashing.

A symbol's cost is what its score falls short of the best at its position. Without rescoring,
a combination that costs more than the last word in the list cannot change it, and is not visited.
"""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, kernel

BARRED = -1e30  #: stands for a score of -inf, which a kernel may not meet
LEVELS = 128  #: of the histogram of costs
GLANCE = 16  #: a first look with this share of the widths sets the cost to beat
_i32: Any = np.int32


@kernel
def search(scores: Any, rescoring: Any, plan: Any, sizes: Any, words: Any, totals: Any) -> None:
    """Fill `words` [frames, count, length] and `totals` [frames, count], which come as `BARRED`."""
    positions, tables = plan
    listed, left_width, right_width = sizes[:3]
    length, lanes, split = scores.shape[1], tables.shape[-1], positions.shape[1] // 2
    symbols, costs = np.empty((length, listed), np.int64), np.empty((length, listed), np.float32)
    entries = np.empty(length, np.int64)
    room = 3 * max(left_width, right_width) // 2 + 2 * listed
    left, right = np.empty((room, lanes), np.int64), np.empty((room, lanes), np.int64)
    spent, lists = np.empty((2, room), np.float32), (symbols, costs, entries)
    prunes = rescoring.shape[-1] == 0
    for frame in range(len(scores)):
        ceiling = f32(0)
        for j in range(length):
            entries[j] = _best_symbols(scores[frame, j], symbols[j], costs[j])
            ceiling += scores[frame, j, symbols[j, 0]] if entries[j] else f32(0)
        for turn in range(0 if prunes else len(positions), 2 * len(positions)):
            used, table = positions[turn % len(positions)], tables[turn % len(positions)]
            narrow, last = GLANCE if turn < len(positions) else 1, totals[frame, -1]
            slack = ceiling - last + f32(1e-5) * (abs(ceiling) + abs(last) + f32(1))
            slack = slack if prunes else f32(-BARRED)
            limits = (max(left_width // narrow, 1), slack), (max(right_width // narrow, 1), slack)
            a = _combinations(lists, used[:split], table[:split], limits[0], spent[0], left)
            b = _combinations(lists, used[split:], table[split:], limits[1], spent[1], right)
            scoring = (scores[frame], rescoring[frame], spent, slack)
            _join(left[:a], right[:b], scoring, sizes, words[frame], totals[frame])


@kernel
def _least(costs: Any, count: int, kept: Any) -> int:
    """Put the indices of the `count` least costs in `kept`, in order; return how many there are.

    Floats that are not negative rank as their bits do, so the search is a bisection on those.
    """
    bits, low, high, below = costs.view(np.int32), 0, 0x7F000000, 0
    while low + 1 < high and below < count:
        middle, number = _i32((low + high) // 2), _i32(0)
        for i in range(len(bits)):
            number = _i32(number + _i32(bits[i] < middle))
        if number <= count:
            low, below = middle, number
        else:
            high = middle
    ties, found = count - below, 0
    for i in range(len(bits)):
        tie = (bits[i] == low) & (ties > 0)
        kept[found] = i
        found += (bits[i] < low) | tie
        ties -= tie
    return found


@kernel
def _best_symbols(scores: Any, symbols: Any, costs: Any) -> int:
    """The best symbols that are not barred, by rising cost, and their number."""
    best, allowed, values = scores[0], 0, np.empty(len(scores) + 1, np.int64)
    for value in range(len(scores)):
        best = max(best, scores[value])
    for value in range(len(scores)):
        values[allowed] = value
        allowed += scores[value] > f32(BARRED)
    shortfall, kept = np.empty(allowed, np.float32), np.empty(len(symbols) + 1, np.int64)
    for i in range(allowed):
        shortfall[i] = abs(best - scores[values[i]])
    found = _least(shortfall, min(allowed, len(symbols)), kept)
    for i in range(found):
        place, cost = i, shortfall[kept[i]]
        while place > 0 and costs[place - 1] > cost:
            symbols[place], costs[place] = symbols[place - 1], costs[place - 1]
            place -= 1
        symbols[place], costs[place] = values[kept[i]], cost
    return found


@kernel
def _bound(costs: Any, entries: Any, half: Any, width: int) -> Any:
    """A cost that at least `width` combinations stay below, if there are so many."""
    bound, number = f32(1e-30), 1.0
    for j in half:
        bound += f32(1.001) * costs[j, entries[j] - 1]
        number = min(number * entries[j], 1e30)
    for _ in range(2 if number > width else 0):
        step, counts = bound / f32(LEVELS), np.zeros(LEVELS, np.float32)
        counts[0] = 1
        for j in half:
            before, counts = counts, np.zeros(LEVELS, np.float32)
            for rank in range(entries[j]):
                shifted = counts[int(min(np.ceil(costs[j, rank] / step), LEVELS)) :]
                for level in range(len(shifted)):
                    shifted[level] = min(shifted[level] + before[level], f32(1e9))
        number = 0.0
        for level in range(LEVELS):
            number += counts[level]
            if number >= width:
                bound = max(step * f32(level + 0.1), f32(1e-30))
                break
    return bound


@kernel
def _combinations(lists: Any, half: Any, tables: Any, limit: Any, spent: Any, sums: Any) -> int:
    """Fill `sums` with the cheapest of one term a position, to a `limit` on number and cost."""
    (symbols, costs, entries), (width, slack) = lists, limit
    for j in half:
        if entries[j] == 0:
            return 0
    lanes, bound, found = sums.shape[1], min(_bound(costs, entries, half, width), slack), 1
    terms = np.zeros((len(half), symbols.shape[1], lanes), np.int64)
    for lane in range(lanes):
        sums[0, lane] = 0
        for place, j in enumerate(half):
            # Row 0 starts from the best symbols, so a term is the change to another symbol.
            for rank in range(entries[j]):
                change = symbols[j, rank] ^ (symbols[j, 0] if rank else 0)
                for digit in range(tables.shape[1]):
                    terms[place, rank, lane] ^= tables[place, digit, change >> 4 * digit & 15, lane]
            sums[0, lane] ^= terms[place, 0, lane]
    spent[0] = 0
    for place, j in enumerate(half):
        sources, source = found, 0
        while source < sources:
            for rank in range(1, entries[j]):
                spent[found] = spent[source] + costs[j, rank]
                if spent[found] >= bound:
                    break
                for lane in range(lanes):
                    sums[found, lane] = sums[source, lane] ^ terms[place, rank, lane]
                found += 1
            source += 1
            last = source == sources and place == len(half) - 1
            if found > width and (last or found + symbols.shape[1] > len(spent)):
                found, source, sources, bound = _prune(spent[:found], sums, width, source, sources)
    return min(found, width)


@kernel
def _prune(spent: Any, sums: Any, width: int, first: int, second: int) -> Any:
    """Keep the `width` cheapest rows. Returns their number, where two rows move, the top cost."""
    kept = np.empty(width + 1, np.int64)
    found, before_first, before_second, bound = _least(spent, width, kept), 0, 0, f32(0)
    for i in range(found):
        spent[i] = spent[kept[i]]
        for lane in range(sums.shape[1]):
            sums[i, lane] = sums[kept[i], lane]
        before_first += kept[i] < first
        before_second += kept[i] < second
        bound = max(bound, spent[i])
    return found, before_first, before_second, bound


@kernel
def _join(left: Any, right: Any, scoring: Any, sizes: Any, words: Any, totals: Any) -> None:
    """Score the codeword of each two rows with the same syndrome, and keep the best."""
    (scores, rescoring, spent, slack), (matches, bits) = scoring, sizes[3:]
    length, mask = len(scores), 1
    while mask < 4 * len(left):
        mask = 2 * mask + 1
    heads, earlier = np.zeros(mask + 1, np.int32), np.empty(len(left) + 1, np.int32)
    for i in range(len(left)):
        earlier[i + 1] = heads[left[i, 0] & mask]
        heads[left[i, 0] & mask] = i + 1
    word = np.empty(length, np.int64)
    for b in range(len(right)):
        following = heads[right[b, 0] & mask]
        while following and matches:
            a, following = following - 1, earlier[following]
            if left[a, 0] != right[b, 0]:
                continue
            matches -= 1
            if spent[0, a] + spent[1, b] > slack:
                continue
            total, lane, packed, shift = f32(0), 0, 0, 63
            for j in range(length):
                if shift + bits > 63:
                    lane, shift = lane + 1, 0
                    packed = left[a, lane] ^ right[b, lane]
                word[j] = packed >> shift & (1 << bits) - 1
                total += scores[j, word[j]]
                shift += bits
            for d in range(rescoring.shape[-1]):
                summed = f32(0)
                for j in range(length):
                    summed += rescoring[j, np.uint64(word[j]), d]
                total += summed * summed if d else summed
            if total > totals[-1] and total > f32(BARRED / 2):
                _insert(word, total, words, totals)


@kernel
def _insert(word: Any, total: Any, words: Any, totals: Any) -> None:
    """Put a word among those of falling totals, unless it is there."""
    place = 0
    while totals[place] >= total:
        same = totals[place] == total
        for j in range(len(word) if same else 0):
            same &= words[place, j] == word[j]
        if same:
            return
        place += 1
    for row in range(len(totals) - 1, place - 1, -1):
        totals[row] = total if row == place else totals[row - 1]
        for j in range(len(word)):
            words[row, j] = word[j] if row == place else words[row - 1, j]
