"""A baseline that is told every user's preamble and channel, and shows what the code can do."""

from collections.abc import Iterator

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.errors import require, require_int
from diffura.inference.mimo import LmmseDetector
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.decoder import first_codewords
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Found, as_decoded


class GenieReceiver(Receiver):
    """LMMSE detection and sum-product decoding in turn, with the true preambles and channels."""

    def __init__(self, encoder: CsLdpcEncoder, users: int, antennas: int, steps: int = 50) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)
        self.ldpc = LdpcDecoder(encoder.code, steps)

    def decode(
        self, y: Tensor, n0: float, preambles: Tensor | None = None, gains: Tensor | None = None
    ) -> Decoded:
        """`preambles` is int64 [frames, users], and `gains` complex [frames, users, antennas]."""
        require(
            preambles is not None and gains is not None,
            "receiver=genie needs the true preambles and channels, so it runs only in a simulation",
        )
        assert preambles is not None and gains is not None
        frames = []
        for frame, indices, channels in zip(y, preambles, gains.to(y), strict=True):
            posteriors = self._posteriors(frame, n0, indices, channels)
            words, solved = first_codewords(self.encoder.code, posteriors)
            frames.append(Found(indices, words, channels).select(solved))
        return as_decoded(frames, self.encoder, self.users)

    def _posteriors(
        self, frame: Tensor, n0: float, preambles: Tensor, gains: Tensor
    ) -> Iterator[Tensor]:
        encoder, positions = self.encoder, self.encoder.positions(preambles)
        gains = encoder.symbol_amplitude * gains
        matched = torch.gather(gains.conj() @ frame[encoder.preamble_length :].mT, 1, positions)
        detector = LmmseDetector(positions, encoder.bits_per_symbol)
        checks = self.ldpc.start(len(gains))
        for step in range(self.ldpc.steps):
            symbols = detector.llr(matched / n0, gains.conj() @ gains.mT / n0, checks.extrinsic)
            checks = self.ldpc.iterate(symbols, checks, range(step, step + 1))
            yield symbols + checks.extrinsic
