"""The ODMA transmitter."""

from collections.abc import Sequence

from torch import Tensor

from diffura.bits import bits_to_int
from diffura.codes.on_off import OnOffPatterns, to_complex
from diffura.codes.soft_code import CodeFactory, build_code
from diffura.codes.tail_biting import TailBitingCode, memory_of
from diffura.errors import require, require_int
from diffura.inference.on_off.beliefs import Code, signs_of
from diffura.schemes.base import Encoder
from diffura.schemes.odma.powers import PowerLevels


class ODMAEncoder(Encoder):
    """The first bits pick a pattern, and with it a power. The rest are coded, and sent on it.

    The code is the tail-biting one of `generators`. With `code`, it is that factory's, of
    `code_length` bits, or by default of the generators' rate.
    """

    code: Code

    def __init__(
        self,
        message_bits: int,
        channel_uses: int,
        pattern_bits: int,
        generators: Sequence[int | str],
        levels: PowerLevels,
        pattern_seed: int = 0,
        code: CodeFactory | None = None,
        code_length: int | None = None,
    ) -> None:
        super().__init__(message_bits, channel_uses)
        coded_bits = message_bits - require_int("pattern_bits", pattern_bits)
        require(
            coded_bits > memory_of(generators),
            f"message_bits={message_bits} less pattern_bits={pattern_bits} must exceed the "
            f"memory of the generators, {memory_of(generators)}",
        )
        self.generators = tuple(generators)
        length = coded_bits * len(generators)
        if code_length is not None:
            require(code is not None, "scheme.code_length needs a code, such as code=convolutional")
            length = require_int("scheme.code_length", code_length, coded_bits, channel_uses)
        if code is None:
            self.code = TailBitingCode(generators, coded_bits, rescale=False)
        else:
            self.code = build_code(code, coded_bits, length)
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
        signs = signs_of(self.code, bits[..., self.patterns.bits :])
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
