"""The SKP encoder (Algorithm 1)."""

import math

from torch import Tensor
from torch.nn.functional import pad

from diffura.codes.crc import CRC
from diffura.codes.index_modulation import EvenIndexModulation, IndexModulation, qpsk
from diffura.codes.tail_biting import TailBitingCode
from diffura.errors import require, require_bool, require_int
from diffura.schemes.base import Encoder
from diffura.schemes.skp.layout import Layout, checked_sizes


class SKPEncoder(Encoder):
    """pattern ⊗ symbols, padded with zeros to `channel_uses`.

    The first bits choose the sparse pattern a, of `rows` = La entries. The rest, with a CRC of the
    whole message, are convolutionally coded and follow the reference symbols in x, of `length` =
    Lx entries. `even_rows` picks the pattern by `EvenIndexModulation`.
    """

    def __init__(
        self,
        layout: Layout,
        message_bits: int = 100,
        channel_uses: int = 15000,
        even_rows: bool = False,
    ) -> None:
        super().__init__(*checked_sizes(message_bits, channel_uses))
        even = require_bool("scheme.even_rows", even_rows)
        self.index = (EvenIndexModulation if even else IndexModulation)(
            layout.segments, layout.segment_length
        )
        self.crc = CRC(message_bits, layout.crc_bits)
        self.references = require_int("reference_symbols", layout.reference_symbols)
        require(
            message_bits > self.index.bits,
            f"message_bits must exceed the {self.index.bits} bits that the pattern carries; "
            "lower segments or segment_length",
        )
        self.code = TailBitingCode(
            layout.generators, message_bits - self.index.bits + layout.crc_bits, rescale=False
        )
        self.rows, self.length = self.index.length, self.references + self.code.length
        require(
            self.rows * self.length <= channel_uses,
            f"{self.rows} x {self.length} symbols do not fit in {channel_uses} channel uses; "
            "lower segment_length or raise channel_uses",
        )
        self.amplitude = math.sqrt(message_bits / (layout.segments * self.length))

    def encode(self, bits: Tensor) -> Tensor:
        """[frames, users, message_bits] -> complex [frames, users, channel_uses]."""
        patterns, symbols = self.factors(bits)
        product = (self.amplitude * patterns[..., None] * symbols[..., None, :]).flatten(-2)  # (4)
        return pad(product, (0, self.channel_uses - product.shape[-1]))

    def factors(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """[..., message_bits] -> a [..., rows] and x [..., length], with entries of modulus 1."""
        digits = self.index(bits[..., : self.index.bits])
        symbols = self.symbols(self.crc(bits)[..., self.index.bits :])
        return self.index.modulate(digits).to(symbols), symbols

    def symbols(self, information: Tensor) -> Tensor:
        """The code's input, CRC included, [..., code.length] -> x, complex [..., length]."""
        pairs = pad(self.code(information), (0, 0, self.references, 0))
        return qpsk(pairs.to(self.code.taps))

    def to_matrix(self, y: Tensor, n0: float) -> tuple[Tensor, float]:
        """y [..., channel_uses, antennas] -> Y of (5), [..., rows, length], and its noise variance.

        Y is scaled so that A and X have entries of modulus 1. On AWGN, the mean over the antennas
        loses nothing.
        """
        used = y[..., : self.rows * self.length, :].mean(-1) / self.amplitude
        return used.unflatten(-1, (self.rows, self.length)), n0 / self.amplitude**2 / y.shape[-1]
