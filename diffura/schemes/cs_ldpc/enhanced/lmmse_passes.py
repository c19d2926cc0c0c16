"""The outer loop of the LMMSE form, whose passes start anew from what the decoded users leave."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.ordered_statistics import codeword_log_odds, search_codeword
from diffura.codes.soft_code import SoftCode
from diffura.inference.activity.detector import likeliest, most_candidates, trains
from diffura.inference.activity.edge import Activity
from diffura.inference.mimo.channel_estimation import supported_users
from diffura.inference.mimo.collisions import split_channel
from diffura.iteration import Snapshot, iterate, report, watched
from diffura.iteration.batches import put_frames, take_frames
from diffura.iteration.lists import join_entries, packing, take_entries
from diffura.schemes.cs_ldpc.decoder import all_posteriors, first_codewords
from diffura.schemes.cs_ldpc.enhanced.lmmse import Beliefs, Pending, noise_floor
from diffura.schemes.cs_ldpc.enhanced.passes import EVEN_ODDS, Passes
from diffura.schemes.cs_ldpc.lists import Detection, Found, Pass, Unrolled


class _Progress(NamedTuple):
    frames: Tensor  #: int64 [frames]: their places in the batch
    y: Tensor
    found: Found
    idle: Tensor  #: int64 [frames]: the passes since the last that found somebody
    finished: Tensor  #: bool [frames]
    known: Tensor | None = None  #: complex [frames, entries, channel_uses]: what `found` sent
    residual: Tensor | None = None  #: what that leaves of y
    detected: Pending | None = None  #: in the residual


class LmmsePasses(Passes):
    """Even steps detect, and odd ones decode. Every second pass takes a preamble for two users."""

    def run(self, y: Tensor) -> Found:
        """Each frame's accepted users."""
        frames = torch.arange(len(y), device=y.device)
        nobody = Found.undecoded(frames[:, None][:, :0], y[:, :0], self.encoder.code.length)
        state = _Progress(frames, y, nobody, 0 * frames, frames < 0)
        return iterate(self, state, 2 * self.passes, result=lambda state: state.found)

    def unroll(self, y: Tensor) -> Unrolled:
        """The first pass."""
        activity, pending = self._detect(y, y.new_full((len(y),), self.users, dtype=torch.int64))
        pending, detector = take_entries(pending, packing(pending.valid)), self.receiver.detector
        prior = (detector.powers, detector.refinement())
        state = self.turbo.start(y, self.n0, pending, y.mT[:, :0], y[:, :0], *prior)
        posteriors, _ = all_posteriors(self.turbo, state, self.turbo.decoder.steps)
        return Unrolled(activity.log_odds, pending.preambles, pending.valid, posteriors)

    def forward(self, state: _Progress, index: int) -> _Progress:
        """Half a pass."""
        return self._decode(state, index // 2) if index % 2 else self._detect_again(state)

    def _detect_again(self, state: _Progress) -> _Progress:
        """Cancel the accepted users, and detect in the frames in which those have changed."""
        found, detected = state.found.trimmed(), state.detected
        known = self._signals(found)
        residual = state.y - known.mT @ found.gains
        if len(changed := (state.idle == 0).nonzero()[:, 0]):
            frames, left, cancelled = take_frames((state.frames, residual, found), changed)
            means = None if self.soft is None else list[Tensor]()
            activity, fresh = self._detect(left, self.users - cancelled.valid.sum(1), means)
            if self.soft is not None:
                seen = Detection(frames, activity.log_odds, means or [], cancelled=cancelled)
                self.soft.detections.append(seen)
            fresh = fresh._replace(gains=fresh.gains.detach())
            detected = fresh if detected is None else put_frames(detected, changed, fresh)
        assert detected is not None
        empty = ~detected.valid.any(1)
        return _Progress(state.frames, state.y, found, state.idle, empty, known, residual, detected)

    def _detect(
        self, residual: Tensor, senders: Tensor, means: list[Tensor] | None = None
    ) -> tuple[Activity, Pending]:
        activity = self.receiver.detect(residual, self.n0, senders, estimates=means)
        columns = likeliest(activity, self.least_log_odds, self.users)
        rank, preambles = (
            torch.arange(columns.shape[1], device=senders.device),
            columns.clamp_min(0),
        )
        valid = (columns >= 0) & (rank < most_candidates(senders)[:, None])
        return activity, Pending(preambles, take_entries(activity.mean, preambles), valid)

    def _decode(self, state: _Progress, index: int) -> _Progress:
        frames, y, before, idle, _, known, residual, detected = state
        assert known is not None and residual is not None and detected is not None
        receiver, turbo = self.receiver, self.turbo
        pending = take_entries(detected, packing(detected.valid))
        pending = self._as_collisions(pending, residual) if index % 2 else pending
        powers, prior = receiver.detector.powers, receiver.detector.refinement()
        start = partial(turbo.start, y, self.n0, pending, known, before.gains, powers, prior)
        learning = trains(turbo) or y.requires_grad or (prior and trains(receiver.gain_prior))
        if self.soft is not None and learning:
            posteriors, _ = all_posteriors(turbo, start(), turbo.decoder.steps)
            self.soft.passes.append(Pass(frames, pending.preambles, pending.valid, posteriors))
        if self.soft is not None and index == self.passes - 1:
            return state
        with torch.no_grad():
            fresh = self._read(y, before, pending, start())
            found = self._confirm(y, join_entries(before, fresh).distinct())
        if watched():
            report(receiver.snapshot("cancellation", y, self.n0, found, found))
        found = found.strongest(self.users)
        count = found.valid.sum(1)
        idle = torch.where(count > before.valid.sum(1), 0, idle + 1)
        return state._replace(found=found, idle=idle, finished=(count >= self.users) | (idle >= 2))

    def _signals(self, found: Found) -> Tensor:
        """What these users sent, complex [frames, entries, channel_uses]; zero on padding."""
        return self.encoder.signals(found.preambles, found.codewords) * found.valid[..., None]

    @torch.no_grad()
    def _as_collisions(self, pending: Pending, residual: Tensor) -> Pending:
        encoder = self.encoder
        data = residual[:, encoder.preamble_length :] / encoder.symbol_amplitude
        samples = take_entries(data, encoder.positions(pending.preambles))
        powers = self.receiver.detector.powers(pending.gains / math.sqrt(2))
        gains = split_channel(samples, pending.gains, encoder.bits_per_symbol, powers).flatten(1, 2)
        preambles, _, valid = (each.repeat_interleave(2, 1) for each in pending)
        return Pending(preambles, gains, valid)

    def _read(self, y: Tensor, known: Found, pending: Pending, state: Beliefs) -> Found:
        """The codewords that meet their checks, and those that a search finds for the others."""
        code, turbo, (preambles, _, valid) = self.encoder.code, self.turbo, pending

        def snapshot(state: Beliefs) -> Snapshot:
            followed = join_entries(
                Found.soft(preambles, state.posterior, pending[1], valid), known
            )
            return self.receiver.snapshot("LMMSE", y, self.n0, followed._replace(gains=state.gains))

        codewords, own, scores, (llr, guesses) = first_codewords(
            code, turbo, state, turbo.decoder.steps, valid, snapshot, Beliefs.for_search
        )
        if self.search_log_odds is None:
            own = valid = valid & code.is_codeword(codewords)
        elif len(stalled := (valid & ~own).nonzero()):
            at = stalled.unbind(1)
            if isinstance(code, SoftCode):
                best = code.encode(code.decide(llr[at])).bool()
                odds = codeword_log_odds(code, llr[at], best)
            else:
                best, odds = search_codeword(code, llr[at], guesses[at])
            codewords, scores = (
                codewords.index_put(at, best),
                scores.index_put(at, odds - EVEN_ODDS),
            )
            own = own.index_put(at, odds > self.search_log_odds)
        found = Found(preambles, codewords, pending.gains, valid, scores)
        return self.receiver.accept(found, own, self.least_score, known)

    def _confirm(self, y: Tensor, found: Found) -> Found:
        """Keep the codewords that are likelier sent than not, given the others.

        Earlier ones are tested again, so a wrong cancellation is undone once the right one is in.
        """
        found = take_entries(found, packing(found.valid))
        prior_odds = math.log(self.users) - self.encoder.message_bits * math.log(2)
        detector, floor = self.receiver.detector, noise_floor(y, self.n0)
        prior = (1 / detector.powers(found.gains), prior_odds, detector.refinement())
        gains, valid, odds = supported_users(y, floor, self._signals(found), found.valid, *prior)
        return found._replace(gains=gains, valid=valid, scores=found.scores.minimum(odds))
