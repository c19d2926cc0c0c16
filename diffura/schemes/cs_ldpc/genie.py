"""A baseline that is told every user's preamble and channel, and shows what the code can do."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages, LdpcDecoder
from diffura.errors import require
from diffura.inference.mimo.detection import LmmseDetector
from diffura.iteration import Snapshot
from diffura.iteration.batches import in_batches
from diffura.schemes.base import Decoded
from diffura.schemes.cs_ldpc.base import ListReceiver
from diffura.schemes.cs_ldpc.decoder import first_codewords
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Found


class _State(NamedTuple):
    detector: LmmseDetector
    matched: Tensor
    gram: Tensor
    checks: CheckMessages
    posterior: Tensor


class GenieReceiver(ListReceiver):
    """LMMSE detection and sum-product decoding in turn, with the true preambles and channels."""

    def __init__(self, encoder: CsLdpcEncoder, users: int, antennas: int, steps: int = 50) -> None:
        super().__init__(encoder, users, antennas)
        self.ldpc = LdpcDecoder(self.ldpc_code(), steps)

    def decode(
        self, y: Tensor, n0: float, preambles: Tensor | None = None, gains: Tensor | None = None
    ) -> Decoded:
        """`preambles` is int64 [frames, users], and `gains` complex [frames, users, antennas]."""
        require(
            preambles is not None and gains is not None,
            "receiver=genie needs the true preambles and channels, so it runs only in a simulation",
        )
        assert gains is not None
        return self.listed(in_batches(partial(self._decode, n0), y, preambles, gains.to(y)))

    def _decode(self, n0: float, y: Tensor, preambles: Tensor, gains: Tensor) -> Found:
        encoder, positions = self.encoder, self.encoder.positions(preambles)
        scaled = encoder.symbol_amplitude * gains
        matched = (scaled.conj() @ y[:, encoder.preamble_length :].mT).gather(2, positions) / n0
        detector = LmmseDetector(positions, encoder.bits_per_symbol)
        checks = self.ldpc.start(*preambles.shape)
        state = _State(detector, matched, scaled.conj() @ scaled.mT / n0, checks, checks.extrinsic)
        present = torch.ones_like(preambles, dtype=torch.bool)

        def snapshot(state: _State) -> Snapshot:
            followed = Found.soft(preambles, state.posterior, gains, present)
            return self.snapshot("LMMSE and LDPC", y, n0, followed)

        codewords, solved, scores, _ = first_codewords(
            self.ldpc_code(), self._step, state, self.ldpc.steps, present, snapshot
        )
        return self.accept(Found(preambles, codewords, gains, solved, scores), solved)

    def _step(self, state: _State, index: int) -> _State:
        symbols = state.detector.llr(state.matched, state.gram, state.checks.extrinsic)
        checks = self.ldpc.iterate(symbols, state.checks, range(index, index + 1))
        return state._replace(checks=checks, posterior=symbols + checks.extrinsic)
