"""The first bits pick a pattern of real positions, which carries the rest as a polar codeword."""

import torch
from torch import Tensor

from diffura.bits import bits_to_int
from diffura.codes.crc import Polynomial
from diffura.codes.on_off import OnOffPatterns, to_complex
from diffura.codes.polar import PolarCode
from diffura.codes.polar_frozen import Frozen
from diffura.schemes.base import Encoder
from diffura.schemes.odma_polar.design import Design


class ODMAPolarEncoder(Encoder):
    """BPSK on the real and the imaginary parts, at the amplitude of the pattern's level."""

    amplitudes: Tensor  #: [patterns]

    def __init__(
        self,
        design: Design,
        frozen: Frozen | None = None,
        design_snr_db: float | None = None,
        pattern_seed: int = 0,
        crc_polynomial: Polynomial | None = None,
    ) -> None:
        super().__init__(design.message_bits, design.channel_uses)
        self.design = design
        length, coded = design.length, design.message_bits - design.pattern_bits
        self.code = PolarCode(length, coded, design.crc_bits, frozen, design_snr_db, crc_polynomial)
        # Up to 0.2.0, a list that is counted from 1 gave another code.
        from_one = [index + 1 for index in self.code.frozen]
        self.revision = int(isinstance(frozen, list) and sorted(frozen) == from_one != [])
        self.patterns = OnOffPatterns(
            design.pattern_bits, length, 2 * self.channel_uses, pattern_seed
        )
        levels = 10 ** (torch.tensor(design.powers_db, device="cpu") / 10)
        powers = levels[torch.arange(self.patterns.count, device="cpu") % len(levels)]
        amplitudes = (powers / powers.mean() * self.message_bits / length).sqrt()
        self.register_buffer("amplitudes", amplitudes, persistent=False)

    def pattern_of(self, bits: Tensor) -> Tensor:
        """[..., message_bits] -> the pattern's index, int64 [...]."""
        return bits_to_int(bits[..., : self.design.pattern_bits])

    def symbols(self, bits: Tensor) -> Tensor:
        """[..., message_bits] -> [..., length]: what each message sends at its positions."""
        signs = 1 - 2 * self.code.encode(bits[..., self.design.pattern_bits :])
        return self.amplitudes[self.pattern_of(bits)][..., None] * signs

    def superposed(self, bits: Tensor, gains: Tensor) -> Tensor:
        """[..., users, message_bits] and real [..., users] -> their sum, [..., real uses]."""
        positions = self.patterns.positions(self.pattern_of(bits))
        return self.patterns.superpose(positions, gains[..., None] * self.symbols(bits))

    def encode(self, bits: Tensor) -> Tensor:
        """int64 [frames, users, message_bits] -> complex [frames, users, channel_uses]."""
        return to_complex(self.superposed(bits[:, :, None], torch.ones_like(bits[..., :1])))
