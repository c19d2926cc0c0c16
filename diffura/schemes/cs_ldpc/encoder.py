"""The transmitter of Section III: a preamble from a codebook, then interleaved LDPC symbols."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffura.bits import bits_to_int, int_to_bits
from diffura.codebooks import Codebook
from diffura.codes.interleavers import Interleavers
from diffura.codes.ldpc import LdpcCode
from diffura.codes.soft_code import SoftCode
from diffura.errors import require, require_choice, require_int
from diffura.inference.mimo.detection import modulate
from diffura.parameters import Bounded
from diffura.schemes.base import Encoder

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2}
MAX_PREAMBLE_BITS = 20
MAX_CHANNEL_USES = 1_000_000


@dataclass(frozen=True)
class Waveform:
    """How a message's two parts go on the air."""

    channel_uses: int = 1600  #: L, with the preamble
    modulation: str = "bpsk"
    power_split: float | None = None  #: the preamble's share of the energy; None: equal power
    window_slide: int | None = None  #: B0, the bits that a retransmission moves on; None: Bp / 2


class CsLdpcEncoder(Encoder):
    """The first log2(codebook.columns) bits pick a preamble and an interleaver for the rest."""

    symbols: int  #: the data symbols of a codeword

    def __init__(
        self, codebook: Codebook, code: LdpcCode | SoftCode, waveform: Waveform | None = None
    ) -> None:
        waveform = waveform or Waveform()
        preamble_bits = codebook.columns.bit_length() - 1
        require(
            codebook.columns == 2**preamble_bits and preamble_bits > 1,
            f"the preamble codebook needs 4, 8, 16, ... columns, not {codebook.columns}",
        )
        uses = require_int("scheme.channel_uses", waveform.channel_uses, 1, MAX_CHANNEL_USES)
        super().__init__(preamble_bits + code.dimension, uses)
        self.codebook, self.code = codebook, code
        self.preamble_bits, self.preamble_length = preamble_bits, codebook.rows
        modulation = require_choice("scheme.modulation", waveform.modulation, BITS_PER_SYMBOL)
        self.bits_per_symbol = BITS_PER_SYMBOL[modulation]
        self.symbols, odd = divmod(code.length, self.bits_per_symbol)
        require(not odd, f"QPSK needs a code of even length, not {code.length}; use bpsk")
        self.data_length = uses - codebook.rows
        require(
            self.symbols <= self.data_length,
            f"a preamble of {codebook.rows} and {self.symbols} {modulation} symbols need "
            f"scheme.channel_uses of at least {codebook.rows + self.symbols}, not {uses}",
        )
        split, slide = waveform.power_split, waveform.window_slide
        if split is None:
            split = min(max(codebook.rows / (codebook.rows + self.symbols), 0.01), 0.99)
        self.power_split = Bounded("scheme.power_split", split, 0.01, 0.99)
        slide = preamble_bits // 2 if slide is None else slide
        self.window_slide = require_int("scheme.window_slide", slide, 1, preamble_bits - 1)
        self.interleavers = Interleavers(codebook.columns, self.data_length, self.symbols)

    @property
    def preamble_amplitude(self) -> Tensor:
        """The norm of a preamble."""
        return (self.message_bits * self.power_split()).sqrt()

    @property
    def symbol_amplitude(self) -> Tensor:
        """The magnitude of a data symbol."""
        return (self.message_bits * (1 - self.power_split()) / self.symbols).sqrt()

    def encode(self, bits: Tensor) -> Tensor:
        """[frames, users, message_bits] -> complex [frames, users, channel_uses]: (10)."""
        return self.signals(self.window(bits), self.codewords(bits))

    def signals(self, preambles: Tensor, codewords: Tensor) -> Tensor:
        """int64 [...] and 0/1 [..., code length] -> complex [..., channel_uses]."""
        data = self.place(1 - 2 * codewords.long(), self.positions(preambles))
        return torch.cat([self.pilots(preambles), data], -1)

    def window(self, bits: Tensor, slides: int = 0) -> Tensor:
        """[..., message_bits] -> int64 [...]: the preamble's index, after sliding the window."""
        start = slides * self.window_slide
        return bits_to_int(bits[..., start : start + self.preamble_bits])

    def codewords(self, bits: Tensor) -> Tensor:
        """[..., message_bits] -> int64 [..., code length]."""
        return self.code.encode(bits[..., self.preamble_bits :])

    def messages(self, preambles: Tensor, codewords: Tensor) -> Tensor:
        """The inverse of `window` and `codewords`: int64 [..., message_bits]."""
        first = int_to_bits(preambles, self.preamble_bits)
        return torch.cat([first, self.code.message(codewords)], -1)

    def pilots(self, preambles: Tensor) -> Tensor:
        """int64 [...] -> the preambles as sent, complex [..., preamble_length]."""
        return self.preamble_amplitude * self.codebook.select(preambles)

    def positions(self, preambles: Tensor) -> Tensor:
        """int64 [...] -> int64 [..., symbols]: where the interleaver of each puts its symbols."""
        return self.interleavers(preambles)

    def place(self, signs: Tensor, positions: Tensor) -> Tensor:
        """Hard or soft signs [..., code length] -> complex [..., data_length]: (9), interleaved."""
        symbols = modulate(self.symbol_amplitude * signs, self.bits_per_symbol)
        silence = symbols.new_zeros(*symbols.shape[:-1], self.data_length)
        return silence.scatter_(-1, positions, symbols)
