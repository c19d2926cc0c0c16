"""Algorithm 4: detect the preambles, resolve collisions, then decode, cancel and re-estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from diffura.errors import require, require_bool, require_int, require_memory
from diffura.inference.activity.edge import Activity
from diffura.inference.mimo.channel_estimation import estimate_channels
from diffura.inference.mimo.detection import AntennaDetector
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.batches import groups, packing, pick, put, take, where_true
from diffura.schemes.cs_ldpc.decoder import (
    DataDecoder,
    Messages,
    MessageSettings,
    all_posteriors,
    first_codewords,
)
from diffura.schemes.cs_ldpc.detector import PreambleDetector
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import (
    Detection,
    Found,
    Pass,
    Trace,
    Unrolled,
    UnrolledFrame,
    as_decoded,
)
from diffura.schemes.cs_ldpc.paper.feedback import BatchFeedback, Callbacks, Feedback
from diffura.schemes.cs_ldpc.paper.protocol import Candidates, CollisionProtocol, floor_scale


@dataclass(frozen=True)
class Schedule:
    """The outer loops. The paper's No-Joint has no `joint_updates`, and No-SIC has neither."""

    cancellation: bool = True  #: subtract the decoded users and decode again: (57)
    joint_updates: int = 20  #: the most times that the channels are estimated again


class CsLdpcReceiver(Receiver):
    """The paper's receiver. `steps` is the depth of one pass of the data decoder.

    With `loss_passes` above 1, training follows the feedback and so many passes.
    """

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
        loss_passes: int = 1,
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)
        self.loss_passes = require_int("receiver.loss_passes", loss_passes, 1, 1000)
        self.detector = (detector or PreambleDetector()).for_antennas(antennas)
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
        self.revision = int(floor_scale(antennas) < 1)
        self._require_memory(1, "cpu")

    def decode(
        self, y: Tensor, n0: float, feedback: Sequence[Feedback] | BatchFeedback | None = None
    ) -> Decoded:
        """`feedback` holds a callback for each frame; without it, collisions stay unresolved."""
        if feedback is not None and not isinstance(feedback, BatchFeedback):
            feedback = Callbacks(feedback, len(y), y[0, : self.encoder.preamble_length])
        found = []
        for group in groups(y):
            self._require_memory(len(group), y.device)
            frames = y[group.start : group.stop]
            listen = None if feedback is None else partial(self._listen, feedback, group, y, n0)
            activity = self._detect(frames, n0, self.users)
            candidates = self.protocol.resolve_batch(activity, self.users, self.encoder, listen)
            found.append(self._decode_data(frames, n0, candidates))
        return as_decoded(found, self.encoder, self.users)

    def unroll(self, y: Tensor, n0: float) -> list[UnrolledFrame]:
        """`unroll_batch`, for each frame."""
        return self.unroll_batch(y, n0).by_frame()

    def unroll_batch(self, y: Tensor, n0: float) -> Unrolled:
        """The detector and one pass of the data decoder, without feedback."""
        y, n0 = self.checked(y, n0)
        self._require_memory(len(y), y.device, self.decoder.steps)
        activity = self._detect(y, n0, self.users)
        screening = self.protocol.screen(activity, self.users)
        data, preambles = y[:, self.encoder.preamble_length :], screening.columns.clamp_min(0)
        (gains,) = pick((activity.mean,), preambles)
        soft = self._soft_pass(data, n0, preambles, gains, screening.present.hard)
        return Unrolled(activity.log_odds, *soft, screening)

    def trace(self, y: Tensor, n0: float, feedback: BatchFeedback) -> Trace:
        """Decode, with the soft values of the first two windows and of `loss_passes` passes."""
        y, n0 = self.checked(y, n0)
        self._require_memory(len(y), y.device, self.decoder.steps * self.loss_passes)
        trace, estimates = Trace([], []), list[Tensor]()
        activity = self._detect(y, n0, self.users, None, estimates)

        def note(
            frames: Tensor, heard: Activity, means: list[Tensor], searched: Tensor | None
        ) -> None:
            screening = self.protocol.screen(heard, self.users)
            trace.detections.append(Detection(frames, heard.log_odds, means, screening, searched))

        def listen(frames: Tensor, flagged: Tensor, columns: Tensor) -> Activity:
            first = len(trace.detections) == 1
            with torch.set_grad_enabled(first and torch.is_grad_enabled()):
                heard = self._listen(
                    feedback, range(len(y)), y, n0, frames, flagged, columns, [] if first else None
                )
            if first:
                note(frames, heard, [], columns)
            return heard

        note(torch.arange(len(y), device=y.device), activity, estimates, None)
        candidates = self.protocol.resolve_batch(activity, self.users, self.encoder, listen)
        self._decode_data(y, n0, candidates, trace.passes)
        return trace

    def _require_memory(self, frames: int, device: torch.device | str, kept_steps: int = 0) -> None:
        users, antennas = self.users, self.antennas
        edges = users * self.encoder.code.length * antennas
        size = (64 + 8 * kept_steps) * edges + 64 * users**2 + 32 * users * self.channel_uses
        batch = f" in {frames} frames" if frames > 1 else ""
        what = f"decoding {users} users at {antennas} antennas{batch}"
        require_memory(what, frames * size, device)

    def _detect(
        self,
        y: Tensor,
        n0: float,
        senders: int | Tensor,
        columns: Tensor | None = None,
        estimates: list[Tensor] | None = None,
    ) -> Activity:
        encoder = self.encoder
        head, amplitude = y[:, : encoder.preamble_length], encoder.preamble_amplitude
        return self.detector(head, n0, encoder.codebook, amplitude, senders, columns, estimates)

    def _listen(
        self,
        feedback: BatchFeedback,
        group: range,
        like: Tensor,
        n0: float,
        frames: Tensor,
        flagged: Tensor,
        columns: Tensor,
        estimates: list[Tensor] | None = None,
    ) -> Activity:
        """Broadcast `flagged`, and detect the answers among the `columns` that fit."""
        slots = feedback([group[frame] for frame in frames.tolist()], flagged).to(like)
        return self._detect(slots, n0, 2 * (flagged >= 0).sum(1), columns, estimates)

    def _start(
        self, data: Tensor, n0: float, gains: Tensor, positions: Tensor, present: Tensor
    ) -> Messages:
        scaled = torch.where(present[..., None], self.encoder.symbol_amplitude * gains, 0)
        bits = self.encoder.bits_per_symbol
        return self.decoder.start(AntennaDetector(data, n0, scaled, positions, bits))

    def _decode_data(
        self, y: Tensor, n0: float, candidates: Candidates, passes: list[Pass] | None = None
    ) -> Found:
        """Passes of the data decoder. After each, a frame cancels, estimates again, or leaves.

        If `passes` is given, it collects their soft values, until it holds `loss_passes`.
        """
        encoder, schedule = self.encoder, self.schedule
        positions, solved = (
            encoder.positions(candidates.preambles),
            torch.zeros_like(candidates.valid),
        )
        words = solved[..., None].expand(-1, -1, encoder.code.length)
        whole = found = Found(candidates.preambles, words, candidates.gains, solved)
        frames, data = torch.arange(len(y), device=y.device), y[:, encoder.preamble_length :]
        stale, updates = torch.zeros_like(solved[:, 0]), torch.zeros_like(frames)
        while True:
            pending = candidates.valid & ~found.valid
            if passes is not None:
                soft = self._soft_pass(data, n0, found.preambles, found.gains, pending)
                passes.append(Pass(frames, *soft))
                if len(passes) == self.loss_passes:
                    return whole
            found, fresh = self._pass(data, n0, found, positions, pending)
            pending = candidates.valid & ~found.valid
            sent = encoder.place((1 - 2 * found.words.long()) * found.valid[..., None], positions)
            unfinished, stale = pending.any(1), stale | fresh
            again = fresh & unfinished & schedule.cancellation
            update = stale & ~again & (updates < schedule.joint_updates)
            if len(chosen := where_true(update)):
                known = take((y, candidates, sent, positions, pending), chosen)
                (gains,) = put((found.gains,), chosen, (self._estimate_again(n0, *known),))
                found = found._replace(gains=gains)
            stale, updates = stale & ~update, updates + update
            whole = put(whole, frames, found)
            if not len(left := where_true((again | update) & unfinished)):
                return whole
            frames, y, candidates, positions = take((frames, y, candidates, positions), left)
            found, sent, stale, updates = take((found, sent, stale, updates), left)
            data = y[:, encoder.preamble_length :] - sent.mT @ found.gains  # (57)

    def _soft_pass(
        self, data: Tensor, n0: float, preambles: Tensor, gains: Tensor, pending: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The preambles of the `pending` users, which entries hold one, and their posteriors."""
        preambles, gains, present = pick((preambles, gains, pending), packing(pending))
        state = self._start(data, n0, gains, self.encoder.positions(preambles), present)
        return preambles, present, all_posteriors(self.decoder.step, state, self.decoder.steps)

    @torch.no_grad()
    def _pass(
        self, data: Tensor, n0: float, found: Found, positions: Tensor, pending: Tensor
    ) -> tuple[Found, Tensor]:
        """Decode the `pending` users. Also says in which frames somebody met the checks."""
        decoder, order = self.decoder, packing(pending)
        gains, positions, present = pick((found.gains, positions, pending), order)
        state = self._start(data, n0, gains, positions, present)
        words, fresh, _ = first_codewords(
            self.encoder.code, decoder.step, state, decoder.steps, present
        )
        words = found.words.scatter(1, order[..., None].expand(words.shape), words)
        words = torch.where(pending[..., None], words, found.words)
        solved = found.valid | torch.zeros_like(pending).scatter(1, order, fresh)
        return found._replace(words=words, valid=solved), fresh.any(1)

    def _estimate_again(
        self,
        n0: float,
        y: Tensor,
        candidates: Candidates,
        sent: Tensor,
        positions: Tensor,
        pending: Tensor,
    ) -> Tensor:
        """Lines 14 to 18, with the decoded symbols `sent` as pilots; `pending` users are noise.

        With the activity fixed, Algorithm 2 converges to this closed form. A retransmission's
        estimate is the prior; a first window's is not, as the frame holds it already.
        """
        encoder, powers = self.encoder, self.detector.powers(candidates.gains)
        uses = (positions + encoder.preamble_length).flatten(1)
        unknown = (pending * powers)[..., None].expand(positions.shape).flatten(1)
        load = powers.new_zeros(y.shape[:2]).scatter_add(1, uses, unknown)
        noise = n0 + load * encoder.symbol_amplitude.square()
        heads = encoder.pilots(candidates.preambles) * candidates.valid[..., None]
        pilots = torch.cat([heads, sent], -1)
        weighted = (pilots * noise.reciprocal()[:, None]).conj()
        precision = 1 / torch.where(candidates.resent, candidates.variance, powers)
        prior = (precision * candidates.resent)[..., None] * candidates.gains
        return estimate_channels(weighted @ pilots.mT, weighted @ y + prior, precision).mean
