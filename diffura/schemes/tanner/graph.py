"""The sparse Tanner graph: which slots a message is sent in."""

import math
import warnings

import torch
from torch import Tensor, nn

from diffura.analysis.density_evolution import Degrees, degree_fractions
from diffura.codes.slot_map import SlotMap, words_of
from diffura.errors import DiffuraWarning, require, require_int
from diffura.parameters import Simplex

__all__ = ["TRAINABLE_DEGREES", "SlotGraph", "SlotMap", "signs_of", "words_of"]

MAX_SLOTS = 100_000
MAX_MESSAGE_BITS = 10_000
#: The distribution always has room for the degrees up to the paper's d_v, so it can learn them.
TRAINABLE_DEGREES = 5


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

    def slot_map(self, device: torch.device | str = "cpu") -> SlotMap:
        """The map for the distribution as it is now, for messages on `device`."""
        return SlotMap(self.degrees.value().tolist(), self.slots, self.message_bits, device)


def signs_of(bits: Tensor, dtype: torch.dtype = torch.long) -> Tensor:
    """0/1 [..., message_bits] -> ±1 [..., symbols], with the reference symbol last, (7)."""
    return nn.functional.pad(2 * bits.to(dtype) - 1, (0, 1), value=1)
