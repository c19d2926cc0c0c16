"""A map from a message to the slots that it is repeated in, for any distribution of their number.

These are (9) and (56) of J. Liu and X. Wang, "Unsourced multiple access based on sparse Tanner
graph", IEEE JSAC, 2022.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from diffura.kernels import use_kernels

_INT64_MAX = 2**63 - 1


class SlotMap:
    """The map for one degree distribution, with its tables on `device`. It is called on dec(b).

    A *pattern* is int64 [highest degree]: -1 for each slot that a message lacks, then its slots.
    """

    def __init__(
        self,
        fractions: Sequence[float],
        slots: int,
        message_bits: int,
        device: torch.device | str = "cpu",
    ) -> None:
        self.slots = slots
        sums = list(accumulate(map(Fraction, fractions), initial=Fraction(0)))
        #: The messages of degree d are those from `starts[d - 1]` to just below `starts[d]`.
        self.starts = [math.floor(part / sums[-1] * 2**message_bits) for part in sums]
        self.degrees = [degree for degree, share in enumerate(fractions, 1) if share]
        most = max(math.comb(slots, degree) for degree in self.degrees)
        #: Whether the patterns are too many for int64, so that Python's integers must do.
        self.on_host = most * (message_bits + 1) > _INT64_MAX
        self._known: dict[int, list[int]] = {}
        if not self.on_host:
            starts = tuple((degree, self.starts[degree - 1]) for degree in self.degrees)
            self._tables = [each.to(device) for each in _tables(starts, slots, message_bits)]

    def __call__(self, message: int) -> list[int]:
        """One message's slots, in rising order, in integers of any size."""
        degree = bisect_right(self.starts, message)
        # Subset i in lexicographic order, mirrored, is subset -1 - i in colexicographic order.
        rank = (self.starts[degree - 1] - message - 1) % _binomials(self.slots, degree)[-1]
        chosen = []
        for size in range(degree, 0, -1):
            binomials = _binomials(self.slots, size)
            top = bisect_right(binomials, rank) - 1
            rank -= binomials[top]
            chosen.append(self.slots - 1 - top)
        return chosen

    def patterns(self, bits: Tensor) -> Tensor:
        """0/1 or bool [..., message_bits] -> the patterns, [..., highest degree]."""
        highest = self.degrees[-1]
        shape = (*bits.shape[:-1], highest)
        if self.on_host:
            messages = words_of(bits)
            for message in set(messages).difference(self._known):
                self._known[message] = ([-1] * highest + self(message))[-highest:]
            array = np.array([self._known[message] for message in messages], np.int64)
            return torch.from_numpy(array).reshape(shape).to(bits.device)
        if use_kernels(bits):
            from diffura.codes import slot_map_kernel

            rows = np.ascontiguousarray(bits.numpy(), bool).reshape(-1, bits.shape[-1])
            array = slot_map_kernel.patterns(rows, *(each.numpy() for each in self._tables))
            return torch.from_numpy(array.reshape(shape))
        classes, places, starts, binomials = self._tables
        which: Tensor | int = 0
        if len(self.degrees) > 1:
            difference = bits.to(starts.dtype)[..., None, :] - starts[1:]
            first = difference.abs().argmax(-1, keepdim=True)
            which = (difference.gather(-1, first) >= 0).sum((-2, -1))
        degree, offset, count = classes[which].unbind(-1)
        rank = (offset - (bits * places[which]).sum(-1)) % count
        chosen = []
        for size in range(highest, 0, -1):
            top = torch.searchsorted(binomials[size], rank, right=True) - 1
            if size > self.degrees[0]:  # a message of a lower degree passes, with a binomial of 0
                top = top.masked_fill(degree < size, 0)
                chosen.append((self.slots - 1 - top).masked_fill(degree < size, -1))
            else:
                chosen.append(self.slots - 1 - top)
            rank = rank - binomials[size].take(top)
        return torch.stack(chosen, -1)


@lru_cache(maxsize=32)
def _tables(starts: tuple[tuple[int, int], ...], slots: int, bits: int) -> list[Tensor]:
    """What `SlotMap.patterns` looks up, given each degree and its first message.

    For each degree: itself, the offset of its ranks and their count; each bit's value modulo that
    count; and the bits of its first message. Last, the binomials by size.
    """
    classes, places, first_messages = [], [], []
    for degree, start in starts:
        count = math.comb(slots, degree)
        classes.append([degree, (start - 1) % count, count])
        places.append([pow(2, place, count) for place in reversed(range(bits))])
        first_messages.append([start >> place & 1 for place in reversed(range(bits))])
    sizes = range(starts[-1][0] + 1)
    binomials = [[min(each, _INT64_MAX) for each in _binomials(slots, size)] for size in sizes]
    tables = [
        torch.tensor(each, device="cpu") for each in (classes, places, first_messages, binomials)
    ]
    tables[2] = tables[2].to(torch.int8)
    return tables


@lru_cache(maxsize=128)
def _binomials(slots: int, size: int) -> list[int]:
    return [math.comb(top, size) for top in range(slots + 1)]


def words_of(bits: Tensor) -> list[int]:
    """0/1 [..., message_bits] -> dec(b) of each message, the first bit the highest."""
    packed = np.packbits(bits.cpu().numpy(), axis=-1)
    data, size, spare = packed.tobytes(), packed.shape[-1], -bits.shape[-1] % 8
    return [int.from_bytes(data[at : at + size]) >> spare for at in range(0, len(data), size)]
