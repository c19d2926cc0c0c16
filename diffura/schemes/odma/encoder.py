"""The ODMA transmitter."""

from collections.abc import Sequence

from torch import Tensor

from diffura.bits import bits_to_int
from diffura.codes.on_off import OnOffPatterns, to_complex
from diffura.codes.tail_biting import TailBitingCode, memory_of
from diffura.errors import require, require_int
from diffura.schemes.base import Encoder
from diffura.schemes.odma.powers import PowerLevels


class ODMAEncoder(Encoder):
    """The first bits pick a pattern, and with it a power. The rest are coded, and sent on it."""

    def __init__(
        self,
        message_bits: int,
        channel_uses: int,
        pattern_bits: int,
        generators: Sequence[int | str],
        levels: PowerLevels,
        pattern_seed: int = 0,
    ) -> None:
        super().__init__(message_bits, channel_uses)
        coded_bits = message_bits - require_int("pattern_bits", pattern_bits)
        require(
            coded_bits > memory_of(generators),
            f"message_bits={message_bits} less pattern_bits={pattern_bits} must exceed the "
            f"memory of the generators, {memory_of(generators)}",
        )
        self.generators = tuple(generators)
        self.code = TailBitingCode(generators, coded_bits, rescale=False)
        length = coded_bits * self.code.outputs
        self.patterns = OnOffPatterns(pattern_bits, length, 2 * channel_uses, pattern_seed)
        self.levels = levels
        self.symbol_energy = message_bits / length  #: the mean over the patterns

    def amplitudes(self) -> tuple[Tensor, Tensor]:
        """The level of each row of patterns, and each level's amplitude."""
        levels, powers = self.levels.of_rows(self.patterns.rows)
        return levels, (self.symbol_energy * powers).sqrt()

    def symbols(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """[..., message_bits] -> the real positions and their BPSK symbols, both [..., length]."""
        index = bits_to_int(bits[..., : self.patterns.bits])
        signs = 1 - 2 * self.code(bits[..., self.patterns.bits :]).flatten(-2)
        levels, amplitudes = self.amplitudes()
        amplitude = amplitudes[levels][index // self.patterns.shifts]
        return self.patterns.positions(index), amplitude[..., None] * signs

    def encode(self, bits: Tensor) -> Tensor:
        """Each user's word alone in a frame."""
        positions, symbols = self.symbols(bits[:, :, None])
        return to_complex(self.patterns.superpose(positions, symbols))

    def summed(self, bits: Tensor) -> Tensor:
        """The sum of the users' words, real [frames, 2 channel_uses]."""
        return self.patterns.superpose(*self.symbols(bits))
