"""A baseline that is told every user's preamble and channel, and shows what the code can do."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages, LdpcDecoder
from diffura.errors import require, require_int
from diffura.inference.mimo.detection import LmmseDetector
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.batches import groups
from diffura.schemes.cs_ldpc.decoder import first_codewords
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Found, as_decoded


class _State(NamedTuple):
    detector: LmmseDetector
    matched: Tensor
    gram: Tensor
    checks: CheckMessages
    posterior: Tensor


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
        inputs = (y, preambles, gains.to(y))
        parts = ([each[group.start : group.stop] for each in inputs] for group in groups(y))
        return as_decoded([self._decode(n0, *part) for part in parts], self.encoder, self.users)

    def _decode(self, n0: float, y: Tensor, preambles: Tensor, gains: Tensor) -> Found:
        encoder, positions = self.encoder, self.encoder.positions(preambles)
        scaled = encoder.symbol_amplitude * gains
        matched = (scaled.conj() @ y[:, encoder.preamble_length :].mT).gather(2, positions) / n0
        detector = LmmseDetector(positions, encoder.bits_per_symbol)
        checks = self.ldpc.start(*preambles.shape)
        state = _State(detector, matched, scaled.conj() @ scaled.mT / n0, checks, checks.extrinsic)
        present = torch.ones_like(preambles, dtype=torch.bool)
        words, solved, _ = first_codewords(
            encoder.code, self._step, state, self.ldpc.steps, present
        )
        return Found(preambles, words, gains, solved)

    def _step(self, state: _State, index: int) -> _State:
        symbols = state.detector.llr(state.matched, state.gram, state.checks.extrinsic)
        checks = self.ldpc.iterate(symbols, state.checks, range(index, index + 1))
        return state._replace(checks=checks, posterior=symbols + checks.extrinsic)
