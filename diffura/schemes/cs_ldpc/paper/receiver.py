"""Algorithm 4: detect the preambles, resolve collisions, then decode, cancel and re-estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require, require_bool, require_int, require_memory
from diffura.inference.activity.detector import PreambleDetector
from diffura.inference.activity.edge import Activity
from diffura.inference.mimo.channel_estimation import estimate_channels
from diffura.inference.mimo.detection import AntennaDetector
from diffura.iteration import Snapshot, iterate
from diffura.iteration.batches import in_batches, put_frames, take_frames
from diffura.iteration.lists import join_entries, packing, take_entries
from diffura.schemes.base import Decoded
from diffura.schemes.cs_ldpc.base import PreambleReceiver
from diffura.schemes.cs_ldpc.decoder import (
    DataDecoder,
    Messages,
    MessageSettings,
    all_posteriors,
    first_codewords,
)
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Detection, Found, Pass, SoftPasses, Unrolled
from diffura.schemes.cs_ldpc.paper.feedback import BatchFeedback, Callbacks, Feedback
from diffura.schemes.cs_ldpc.paper.protocol import Candidates, CollisionProtocol, floor_scale


@dataclass(frozen=True)
class Schedule:
    """The outer loops. The paper's No-Joint has no `joint_updates`, and No-SIC has neither."""

    cancellation: bool = True  #: subtract the decoded users and decode again: (57)
    joint_updates: int = 20  #: the most times that the channels are estimated again


class _Progress(NamedTuple):
    """The state after a pass of the data decoder."""

    frames: Tensor  #: int64 [frames]: their places in the batch
    y: Tensor
    candidates: Candidates
    found: Found  #: an entry for each candidate
    sent: Tensor | None  #: complex [frames, entries, data_length]: the decoded users' symbols
    stale: Tensor  #: bool [frames]: whether somebody was decoded since the last channel estimate
    updates: Tensor  #: int64 [frames]: the joint updates so far
    finished: Tensor  #: bool [frames]


class CsLdpcReceiver(PreambleReceiver):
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
        super().__init__(encoder, users, antennas, detector or PreambleDetector(), loss_passes)
        self.protocol = protocol or CollisionProtocol()
        self.decoder = DataDecoder(self.ldpc_code(), steps, messages)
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

        def decode(y: Tensor, numbers: Tensor) -> Found:
            def listen(frames: Tensor, flagged: Tensor, columns: Tensor) -> Activity:
                assert feedback is not None
                slots = feedback(numbers[frames].tolist(), flagged).to(y)
                return self.detect(slots, n0, 2 * (flagged >= 0).sum(1), columns)

            self._require_memory(len(y), y.device)
            activity, link = self.detect(y, n0, self.users), None if feedback is None else listen
            candidates = self.protocol.resolve_batch(activity, self.users, self.encoder, link)
            return self._decode_data(y, n0, candidates)

        return self.listed(in_batches(decode, y, torch.arange(len(y), device=y.device)))

    def unroll_batch(self, y: Tensor, n0: float) -> Unrolled:
        """The detector and one pass of the data decoder, without feedback."""
        y, n0 = self.checked(y, n0)
        self._require_memory(len(y), y.device, self.decoder.steps)
        activity = self.detect(y, n0, self.users)
        screening = self.protocol.screen(activity, self.users)
        data, preambles = y[:, self.encoder.preamble_length :], screening.columns.clamp_min(0)
        gains = take_entries(activity.mean, preambles)
        soft = self._soft_pass(data, n0, preambles, gains, screening.present.hard)
        return Unrolled(activity.log_odds, *soft, screening)

    def unroll_passes(self, y: Tensor, n0: float, feedback: BatchFeedback) -> SoftPasses:
        """Decode, with the soft values of the first two windows and of `loss_passes` passes."""
        y, n0 = self.checked(y, n0)
        self._require_memory(len(y), y.device, self.decoder.steps * self.loss_passes)
        soft, means = SoftPasses([], []), list[Tensor]()
        activity = self.detect(y, n0, self.users, None, means)

        def note(frames: Tensor, heard: Activity, means: list[Tensor], of: Tensor | None) -> None:
            screening = self.protocol.screen(heard, self.users)
            soft.detections.append(Detection(frames, heard.log_odds, means, screening, of))

        def listen(frames: Tensor, flagged: Tensor, columns: Tensor) -> Activity:
            first, senders = len(soft.detections) == 1, 2 * (flagged >= 0).sum(1)
            with torch.set_grad_enabled(first and torch.is_grad_enabled()):
                slots = feedback(frames.tolist(), flagged).to(y)
                heard = self.detect(slots, n0, senders, columns, [] if first else None)
            if first:
                note(frames, heard, [], columns)
            return heard

        note(torch.arange(len(y), device=y.device), activity, means, None)
        candidates = self.protocol.resolve_batch(activity, self.users, self.encoder, listen)
        self._decode_data(y, n0, candidates, soft.passes)
        return soft

    def _require_memory(self, frames: int, device: torch.device | str, kept_steps: int = 0) -> None:
        users, antennas = self.users, self.antennas
        edges = users * self.encoder.code.length * antennas
        size = (64 + 8 * kept_steps) * edges + 64 * users**2 + 32 * users * self.channel_uses
        batch = f" in {frames} frames" if frames > 1 else ""
        what = f"decoding {users} users at {antennas} antennas{batch}"
        require_memory(what, frames * size, device)

    def _decode_data(
        self, y: Tensor, n0: float, candidates: Candidates, passes: list[Pass] | None = None
    ) -> Found:
        """Passes of the data decoder. After each, a frame cancels, estimates again, or leaves.

        If `passes` is given, it collects their soft values, until it holds `loss_passes`.
        """
        encoder, schedule = self.encoder, self.schedule

        def step(state: _Progress, index: int) -> _Progress:
            frames, y, candidates, before, sent, stale, updates, _ = state
            data, pending = y[:, encoder.preamble_length :], candidates.valid & ~before.valid
            data = data if sent is None else data - sent.mT @ before.gains  # (57)
            if passes is not None:
                soft = self._soft_pass(data, n0, before.preambles, before.gains, pending)
                passes.append(Pass(frames, *soft))
                if len(passes) == self.loss_passes:
                    return state._replace(finished=frames >= 0)
            found = self._pass(y, data, n0, before, pending)._replace(gains=before.gains)
            fresh, pending = (found.valid & pending).any(1), pending & ~found.valid
            signs = (1 - 2 * found.codewords.long()) * found.valid[..., None]
            sent = encoder.place(signs, encoder.positions(found.preambles))
            again, stale = fresh & pending.any(1) & schedule.cancellation, stale | fresh
            update = stale & ~again & (updates < schedule.joint_updates)
            if len(chosen := update.nonzero()[:, 0]):
                known = take_frames((y, candidates, sent, pending), chosen)
                gains = put_frames(found.gains, chosen, self._estimate_again(n0, *known))
                found = found._replace(gains=gains)
            counters = (stale & ~update, updates + update, ~((again | update) & pending.any(1)))
            return _Progress(frames, y, candidates, found, sent, *counters)

        frames = torch.arange(len(y), device=y.device)
        found = Found.undecoded(candidates.preambles, candidates.gains, encoder.code.length)
        return iterate(
            step,
            _Progress(frames, y, candidates, found, None, frames < 0, 0 * frames, frames < 0),
            2 * found.valid.shape[1] + 1,  # a pass decodes somebody, or follows one that did
            done=lambda state, _: state.finished,
            result=lambda state: state.found,
            snapshot=lambda state: self.snapshot("cancellation", y, n0, state.found, state.found),
        )

    def _start(
        self, data: Tensor, n0: float, preambles: Tensor, gains: Tensor, present: Tensor
    ) -> Messages:
        scaled = torch.where(present[..., None], self.encoder.symbol_amplitude * gains, 0)
        positions, bits = self.encoder.positions(preambles), self.encoder.bits_per_symbol
        return self.decoder.start(AntennaDetector(data, n0, scaled, positions, bits))

    def _soft_pass(
        self, data: Tensor, n0: float, preambles: Tensor, gains: Tensor, pending: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The preambles of the `pending` users, which entries hold one, and their posteriors."""
        preambles, gains, present = take_entries((preambles, gains, pending), packing(pending))
        state = self._start(data, n0, preambles, gains, present)
        return preambles, present, all_posteriors(self.decoder, state, self.decoder.steps)[0]

    @torch.no_grad()
    def _pass(self, y: Tensor, data: Tensor, n0: float, found: Found, pending: Tensor) -> Found:
        """Decode the `pending` users from `data`, which the users `found` have left of y."""
        order, decoder = packing(pending), self.decoder
        preambles, gains, present = take_entries((found.preambles, found.gains, pending), order)

        def snapshot(state: Messages) -> Snapshot:
            followed = join_entries(found, Found.soft(preambles, state.posterior, gains, present))
            return self.snapshot("data decoder", y, n0, followed)

        state = self._start(data, n0, preambles, gains, present)
        codewords, solved, scores, _ = first_codewords(
            self.ldpc_code(), decoder, state, decoder.steps, present, snapshot
        )
        fresh = self.accept(Found(preambles, codewords, gains, solved, scores), solved, 0.0, found)
        width = pending.shape[1]
        places = torch.arange(width, device=y.device).where(~pending, width - 1 + pending.cumsum(1))
        return take_entries(join_entries(found, fresh), places)

    def _estimate_again(
        self, n0: float, y: Tensor, candidates: Candidates, sent: Tensor, pending: Tensor
    ) -> Tensor:
        """Lines 14 to 18, with the decoded symbols `sent` as pilots; `pending` users are noise.

        With the activity fixed, Algorithm 2 converges to this closed form. A retransmission's
        estimate is the prior; a first window's is not, as the frame holds it already.
        """
        encoder, powers = self.encoder, self.detector.powers(candidates.gains)
        uses = encoder.positions(candidates.preambles) + encoder.preamble_length
        unknown = (pending * powers)[..., None].expand(uses.shape).flatten(1)
        load = powers.new_zeros(y.shape[:2]).scatter_add(1, uses.flatten(1), unknown)
        noise = n0 + load * encoder.symbol_amplitude.square()
        heads = encoder.pilots(candidates.preambles) * candidates.valid[..., None]
        pilots = torch.cat([heads, sent], -1)
        weighted = (pilots * noise.reciprocal()[:, None]).conj()
        precision = 1 / torch.where(candidates.resent, candidates.variance, powers)
        prior = (precision * candidates.resent)[..., None] * candidates.gains
        return estimate_channels(weighted @ pilots.mT, weighted @ y + prior, precision).mean
