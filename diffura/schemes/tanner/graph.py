"""The sparse Tanner graph: which slots a message is sent in."""

import math
import warnings
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from diffura.analysis.density_evolution import Degrees, degree_fractions
from diffura.errors import DiffuraWarning, require, require_int
from diffura.parameters import Simplex

MAX_SLOTS = 100_000
MAX_MESSAGE_BITS = 10_000
#: The distribution always has room for the degrees up to the paper's d_v, so it can learn them.
TRAINABLE_DEGREES = 5


class Edges(NamedTuple):
    """The edges of a graph, as two int64 [edges]."""

    word: Tensor
    slot: Tensor


class SlotMap:
    """The maps (9) and (56) for one degree distribution. A word is the integer dec(b)."""

    def __init__(self, fractions: Sequence[float], slots: int, message_bits: int) -> None:
        self.slots = slots
        self._known: dict[int, list[int]] = {}
        sums = list(accumulate(map(Fraction, fractions), initial=Fraction(0)))
        #: The words of degree d are those from `starts[d - 1]` to just below `starts[d]`.
        self.starts = [math.floor(part / sums[-1] * 2**message_bits) for part in sums]
        self.degrees = [degree for degree, share in enumerate(fractions, 1) if share]

    def __call__(self, word: int) -> list[int]:
        """The word's slots, in rising order."""
        if word not in self._known:
            self._known[word] = self._unrank(word)
        return self._known[word]

    def _unrank(self, word: int) -> list[int]:
        degree = bisect_right(self.starts, word)
        # Subset i in lexicographic order, mirrored, is subset -1 - i in colexicographic order.
        rank = (self.starts[degree - 1] - word - 1) % _binomials(self.slots, degree)[-1]
        chosen = []
        for size in range(degree, 0, -1):
            binomials = _binomials(self.slots, size)
            top = bisect_right(binomials, rank) - 1
            rank -= binomials[top]
            chosen.append(self.slots - 1 - top)
        return chosen

    def members(self, words: Iterable[int]) -> list[set[int]]:
        """For each slot, the numbers of the words that are sent in it."""
        members: list[set[int]] = [set() for _ in range(self.slots)]
        for number, word in enumerate(words):
            for slot in self(word):
                members[slot].add(number)
        return members

    def edges(self, words: Iterable[int], device: torch.device) -> Edges:
        """The edges of these words, which are numbered in the order given."""
        patterns = list(map(self, words))
        numbers = [number for number, slots in enumerate(patterns) for _ in slots]
        slots = [slot for slots in patterns for slot in slots]
        return Edges(index_tensor(numbers, device), index_tensor(slots, device))


def index_tensor(numbers: Sequence[object], device: torch.device) -> Tensor:
    """Whole numbers as an int64 tensor; going through NumPy is several times faster."""
    return torch.from_numpy(np.array(numbers, np.int64)).to(device)


@lru_cache(maxsize=128)
def _binomials(slots: int, size: int) -> list[int]:
    return [math.comb(top, size) for top in range(slots + 1)]


class SlotGraph(nn.Module):
    """The graph's size and its learnable degree distribution. Both ends of a link share one.

    `degrees` is one degree, or the node fractions Γ as {degree: fraction} or [Γ_1, Γ_2, ...].
    """

    def __init__(self, message_bits: int = 70, slots: int = 40, degrees: Degrees = 3) -> None:
        super().__init__()
        self.message_bits = require_int("scheme.message_bits", message_bits, 1, MAX_MESSAGE_BITS)
        self.slots = require_int("scheme.slots", slots, 1, MAX_SLOTS)
        fractions = degree_fractions(degrees, "scheme.degrees")
        require(
            not any(fractions[slots:]),
            f"scheme.degrees has degree {len(fractions)}, but there are only {slots} slots",
        )
        fractions += [0.0] * (TRAINABLE_DEGREES - len(fractions))
        self.degrees = Simplex("scheme.degrees", fractions[:slots])
        patterns = max(math.comb(slots, degree) for degree in self.slot_map().degrees)
        if patterns > 2**message_bits:
            warnings.warn(
                f"{message_bits} bits cannot name all {patterns} slot patterns, "
                "so the first slots are crowded",
                DiffuraWarning,
                stacklevel=2,
            )

    @property
    def symbols(self) -> int:
        """Channel uses in a slot: the message, and the reference symbol."""
        return self.message_bits + 1

    @property
    def amplitude(self) -> float:
        """√P, which makes a codeword's mean energy `message_bits`."""
        return math.sqrt(self.message_bits / (self.symbols * self.mean_degree))

    @property
    def mean_degree(self) -> float:
        """Slots that a user sends in, on average, (51)."""
        return sum(degree * share for degree, share in enumerate(self.degrees.value().tolist(), 1))

    def slot_map(self) -> SlotMap:
        """The map for the distribution as it is now."""
        return SlotMap(self.degrees.value().tolist(), self.slots, self.message_bits)


def words_of(bits: Tensor) -> list[int]:
    """0/1 [..., message_bits] -> dec(b) of each message, the first bit the highest."""
    return _words(bits.cpu().numpy())


def _words(bits: np.ndarray) -> list[int]:
    packed = np.packbits(bits, axis=-1)
    data, size, spare = packed.tobytes(), packed.shape[-1], -bits.shape[-1] % 8
    return [int.from_bytes(data[at : at + size]) >> spare for at in range(0, len(data), size)]


def signs_of(bits: Tensor) -> Tensor:
    """0/1 [..., message_bits] -> ±1 [..., symbols], with the reference symbol last, (7)."""
    return nn.functional.pad(2 * bits - 1, (0, 1), value=1)


def words_of_signs(signs: Tensor) -> list[int]:
    """±1 [..., symbols] with the reference symbol last -> dec(b) of each, (19)."""
    return _words(signs.numpy(force=True)[..., :-1] > 0)


def add_words(slots: Tensor, signs: Tensor, gains: Tensor, edges: Edges) -> Tensor:
    """Add each word's rank-one term to its slots, (11).

    `slots` is [slots, symbols, width], `signs` [words, symbols] and `gains` [words, width].
    """
    terms = signs.unsqueeze(-1) * gains.unsqueeze(-2)
    return slots.index_add(0, edges.slot, terms.index_select(0, edges.word))
