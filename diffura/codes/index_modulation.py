"""Index modulation: bits choose one position and one QPSK symbol in each segment."""

from itertools import accumulate
from operator import mul

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from diffura.bits import bits_to_int, int_to_bits
from diffura.errors import require, require_int

MAX_BITS, MAX_SEGMENTS = 62, 31  #: a pattern's number is one int64


def qpsk(bits: Tensor) -> Tensor:
    """[..., 2] of 0/1 -> complex [...]: (±1 ± i)/√2, with 0 as +1."""
    return torch.view_as_complex(((1 - 2 * bits) * 0.5**0.5).contiguous())


def capacity(segments: int, segment_length: int) -> int:
    """The whole bits that a pattern carries."""
    return int((4 * segment_length) ** segments).bit_length() - 1


class IndexModulation(nn.Module):
    """`bits` bits -> `segments` digits, each 4·position + QPSK label.

    The radix need not be a power of two. A plain conversion would then leave the top digit's
    highest values unused and crowd its segment, so the other digits are added to it. The digit
    strings that no message gives are a free check.
    """

    weights: Tensor

    def __init__(self, segments: int, segment_length: int) -> None:
        super().__init__()
        self.segments = require_int("segments", segments, 1, MAX_SEGMENTS)
        self.segment_length = require_int("segment_length", segment_length)
        self.length = segments * segment_length
        self.radix = 4 * segment_length
        self.bits = capacity(self.segments, self.segment_length)
        require(
            self.bits <= MAX_BITS,
            f"{segments} segments of {segment_length} carry {self.bits} bits; "
            f"the limit is {MAX_BITS}",
        )
        weights = [self.radix**power for power in reversed(range(segments))]
        self.register_buffer("weights", torch.tensor(weights, device="cpu"), persistent=False)

    def forward(self, bits: Tensor) -> Tensor:
        """[..., bits] of 0/1 -> int64 digits [..., segments]."""
        return self._scramble(bits_to_int(bits)[..., None] // self.weights % self.radix, 1)

    def invert(self, digits: Tensor) -> tuple[Tensor, Tensor]:
        """Digits [..., segments] -> their bits [..., bits], and whether a message gives them."""
        number = (self._scramble(digits, -1) * self.weights).sum(-1)
        return int_to_bits(number, self.bits), number >> self.bits == 0

    def modulate(self, digits: Tensor) -> Tensor:
        """Digits [..., segments] -> complex64 [..., length] with one symbol in each segment."""
        positions = torch.arange(self.segment_length, device=digits.device)
        chosen = positions == (digits >> 2)[..., None]
        return (chosen * qpsk(int_to_bits(digits, 2))[..., None]).flatten(-2)

    def digit_scores(self, llr: Tensor, cost: Tensor) -> Tensor:
        """Each digit's log-likelihood against an empty segment, [..., segments, radix].

        `llr`, complex [..., length], holds the LLRs of each position's two bits as its real and
        imaginary part. `cost` [..., length] is what a symbol there pays, whatever its label.
        """
        plus, minus = (llr.real + llr.imag) / 2, (llr.real - llr.imag) / 2
        scores = torch.stack([plus, minus, -minus, -plus], -1) - cost[..., None]
        return scores.reshape(*cost.shape[:-1], self.segments, self.radix)

    def _scramble(self, digits: Tensor, sign: int) -> Tensor:
        top, rest = digits[..., :1], digits[..., 1:]
        return torch.cat([(top + sign * rest.sum(-1, keepdim=True)) % self.radix, rest], -1)


class EvenIndexModulation(IndexModulation):
    """The same digits, under a map that uses all combinations of positions equally often.

    `IndexModulation` loads each position evenly, but with two segments it pairs a position with
    only some of the others, so that more patterns share both. Here the number's lowest digits are
    the positions, and the next the angles between the symbols. Only their common angle lacks
    values.
    """

    def __init__(self, segments: int, segment_length: int) -> None:
        super().__init__(segments, segment_length)
        bases = [segment_length] * segments + [4] * (segments - 1)
        self.weights = torch.tensor([*accumulate(bases, mul, initial=1)], device="cpu")

    def forward(self, bits: Tensor) -> Tensor:
        """[..., bits] of 0/1 -> int64 digits [..., segments]."""
        positions, angles = (bits_to_int(bits)[..., None] // self.weights).chunk(2, -1)
        positions = positions % self.segment_length
        common = angles[..., -1:] + positions.sum(-1, keepdim=True)
        return 4 * positions + _gray((common + pad(angles[..., :-1], (0, 1))) % 4)

    def invert(self, digits: Tensor) -> tuple[Tensor, Tensor]:
        """Digits [..., segments] -> their bits [..., bits], and whether a message gives them."""
        positions, angles = digits >> 2, _gray(digits & 3)
        common = angles[..., -1:]
        angles = torch.cat(
            [angles[..., :-1] - common, common - positions.sum(-1, keepdim=True)], -1
        )
        number = (torch.cat([positions, angles % 4], -1) * self.weights).sum(-1)
        return int_to_bits(number, self.bits), number >> self.bits == 0


def _gray(value: Tensor) -> Tensor:
    """Quarter turns -> a QPSK label, and back."""
    return value ^ value >> 1
