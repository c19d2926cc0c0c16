"""Algorithm 4: detect the preambles, resolve collisions, then decode, cancel and re-estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from diffura.errors import require, require_bool, require_int, require_memory
from diffura.inference.channel_estimation import estimate_channels
from diffura.inference.edge_activity import Activity
from diffura.inference.mimo import AntennaDetector
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.decoder import DataDecoder, MessageSettings, first_codewords
from diffura.schemes.cs_ldpc.detector import PreambleDetector
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Found, Unrolled, as_decoded
from diffura.schemes.cs_ldpc.protocol import (
    Candidates,
    CollisionProtocol,
    Feedback,
    detect_retransmission,
)


@dataclass(frozen=True)
class Schedule:
    """The outer loops. The paper's No-Joint has no `joint_updates`, and No-SIC has neither."""

    cancellation: bool = True  #: subtract the decoded users and decode again: (57)
    joint_updates: int = 20  #: the most times that the channels are estimated again


class CsLdpcReceiver(Receiver):
    """The paper's receiver. `steps` is the depth of one pass of the data decoder."""

    def __init__(
        self,
        encoder: CsLdpcEncoder,
        users: int,
        antennas: int,
        steps: int = 30,
        detector: PreambleDetector | None = None,
        protocol: CollisionProtocol | None = None,
        messages: MessageSettings | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)
        self.detector = detector or PreambleDetector()
        self.protocol = protocol or CollisionProtocol()
        self.decoder = DataDecoder(encoder.code, steps, messages)
        self.schedule = schedule or Schedule()
        require_bool("receiver.schedule.cancellation", self.schedule.cancellation)
        require_int("receiver.schedule.joint_updates", self.schedule.joint_updates, 0)
        most = encoder.code.dimension // encoder.window_slide
        require(
            self.protocol.rounds <= most,
            f"the window leaves the message after {most} slides; "
            f"receiver.protocol.rounds cannot be {self.protocol.rounds}",
        )
        edges = users * encoder.code.length * antennas
        require_memory(f"decoding {users} users at {antennas} antennas", 64 * (edges + users**2))

    def decode(self, y: Tensor, n0: float, feedback: Sequence[Feedback] | None = None) -> Decoded:
        """`feedback` holds a callback for each frame; without it, collisions stay unresolved."""
        require(
            feedback is None or (isinstance(feedback, Sequence) and len(feedback) == len(y)),
            f"feedback must be a list with one callback for each of the {len(y)} frames",
        )
        frames = []
        for index, frame in enumerate(y):
            listen = None
            if feedback is not None:
                head = frame[: self.encoder.preamble_length]
                known = (self.detector, self.encoder, feedback[index], head, n0)
                listen = partial(detect_retransmission, *known)
            activity = self._detect(frame, n0)
            candidates = self.protocol.resolve(activity, self.users, self.encoder, listen)
            frames.append(self._decode_data(frame, n0, candidates))
        return as_decoded(frames, self.encoder, self.users)

    def unroll(self, y: Tensor, n0: float) -> list[Unrolled]:
        """The detector and one pass of the data decoder, without feedback, for each frame."""
        y, n0 = self.checked(y, n0)
        frames = []
        for frame in y:
            activity = self._detect(frame, n0)
            screening = self.protocol.screen(activity, self.users)
            preambles = screening.columns[screening.present.hard]
            positions, data = self.encoder.positions(preambles), frame[-self.encoder.data_length :]
            posteriors = list(self._posteriors(data, n0, activity.mean[preambles], positions))
            frames.append(
                Unrolled(activity.log_odds, preambles, torch.stack(posteriors), screening)
            )
        return frames

    def _detect(self, frame: Tensor, n0: float) -> Activity:
        encoder = self.encoder
        head = frame[: encoder.preamble_length]
        return self.detector(head, n0, encoder.codebook, encoder.preamble_amplitude, self.users)

    def _posteriors(
        self, data: Tensor, n0: float, gains: Tensor, positions: Tensor
    ) -> Iterator[Tensor]:
        scaled, bits = self.encoder.symbol_amplitude * gains, self.encoder.bits_per_symbol
        return self.decoder.posteriors(AntennaDetector(data, n0, scaled, positions, bits))

    def _decode_data(self, frame: Tensor, n0: float, candidates: Candidates) -> Found:
        encoder, gains = self.encoder, candidates.gains
        data, positions = frame[encoder.preamble_length :], encoder.positions(candidates.preambles)
        words = positions.new_zeros(len(gains), encoder.code.length, dtype=torch.bool)
        solved = torch.zeros_like(candidates.resent)
        sent = data.new_zeros(len(gains), encoder.data_length)
        updates_left, stale = self.schedule.joint_updates, False
        while not solved.all():
            pending = ~solved
            posteriors = self._posteriors(
                data - sent.mT @ gains, n0, gains[pending], positions[pending]
            )
            words[pending], fresh = first_codewords(encoder.code, posteriors)
            solved[pending] = fresh
            sent = encoder.place((1 - 2 * words.long()) * solved[:, None], positions)
            stale = stale or bool(fresh.any())
            if fresh.any() and self.schedule.cancellation and not solved.all():
                continue
            if not stale or updates_left == 0:
                break
            gains = self._estimate_again(frame, n0, candidates, sent, positions[~solved])
            updates_left, stale = updates_left - 1, False
        return Found(candidates.preambles, words, gains).select(solved)

    def _estimate_again(
        self, frame: Tensor, n0: float, candidates: Candidates, sent: Tensor, unknown: Tensor
    ) -> Tensor:
        """Lines 14 to 18, with the decoded symbols `sent` as pilots; `unknown` positions are noise.

        With the activity fixed, Algorithm 2 converges to this closed form. A retransmission's
        estimate is the prior; a first window's is not, as the frame holds it already.
        """
        encoder = self.encoder
        load = torch.bincount(unknown.flatten() + encoder.preamble_length, minlength=len(frame))
        noise = n0 + load * encoder.symbol_amplitude.square()
        pilots = torch.cat([encoder.pilots(candidates.preambles), sent], 1)
        weighted = pilots.conj() / noise
        precision = torch.where(candidates.resent, 1 / candidates.variance, 1)
        prior = (precision * candidates.resent)[:, None] * candidates.gains
        return estimate_channels(weighted @ pilots.mT, weighted @ frame + prior, precision).mean
