"""A receiver that needs no feedback: it separates collided users from their data."""

import math
from functools import partial

import torch
from torch import Tensor

from diffura.codes.ordered_statistics import search_codeword
from diffura.errors import require_int, require_memory, require_real
from diffura.inference.activity.edge import Activity
from diffura.inference.mimo.channel_estimation import estimate_channels
from diffura.inference.mimo.collisions import split_channel
from diffura.inference.power import power
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.batches import groups, join, packing, pick, put, take, where_true
from diffura.schemes.cs_ldpc.decoder import (
    DataDecoder,
    MessageSettings,
    all_posteriors,
    first_codewords,
)
from diffura.schemes.cs_ldpc.detector import PreambleDetector, likeliest, most_candidates, trains
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.enhanced.bilinear_passes import BilinearPasses, CrowdSettings
from diffura.schemes.cs_ldpc.enhanced.lmmse import Beliefs, Pending, TurboDecoder, noise_floor
from diffura.schemes.cs_ldpc.lists import (
    Detection,
    Found,
    Pass,
    Trace,
    Unrolled,
    UnrolledFrame,
    as_decoded,
)


class EnhancedReceiver(Receiver):
    """Up to `passes` times: detect in what the decoded users leave, then decode for `steps`.

    Every second pass tries each preamble as two users. A preamble is tried if its log-odds are
    above `least_log_odds`; the code and the evidence test reject the wrong ones. Where the checks
    stay unmet, ordered-statistics decoding offers a word, which needs `search_log_odds`. With
    `loss_passes` above 1, training follows so many passes.

    With `crowd`, and enough antennas, `BilinearPasses` takes the place of these passes.
    """

    revision = 4  # 1: the noise floor; then the fused search, and the crowd

    def __init__(
        self,
        encoder: CsLdpcEncoder,
        users: int,
        antennas: int,
        steps: int = 15,
        passes: int = 8,
        least_log_odds: float = -4.0,
        search_log_odds: float | None = 3.0,
        detector: PreambleDetector | None = None,
        messages: MessageSettings | None = None,
        loss_passes: int = 1,
        crowd: CrowdSettings | None = None,
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)
        self.passes = require_int("receiver.passes", passes, 1, 1000)
        self.least_log_odds = require_real("receiver.least_log_odds", least_log_odds)
        self.search_log_odds = search_log_odds
        if search_log_odds is not None:
            require_real("receiver.search_log_odds", search_log_odds)
        self.loss_passes = require_int("receiver.loss_passes", loss_passes, 1, 1000)
        self.detector = (detector or PreambleDetector("amp", damping=0.8)).for_antennas(antennas)
        self.turbo = TurboDecoder(encoder, DataDecoder(encoder.code, steps, messages))
        self.crowd_settings = crowd
        self._require_memory(1, "cpu")

    @property
    def crowd(self) -> BilinearPasses | None:
        """Bilinear AMP needs many antennas and preambles like noise, and takes no learned prior."""
        settings, codebook = self.crowd_settings, self.encoder.codebook
        if settings is None or self.antennas < settings.least_antennas:
            return None
        if self.detector.gain_prior is not None or codebook.ill_conditioned or codebook.twin_share:
            return None
        odds = (self.least_log_odds, self.search_log_odds)
        return BilinearPasses(self.turbo, self.users, settings, *odds)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """A frame leaves once it has all its users, or once its passes find no more."""
        found = [self._decode(y[group.start : group.stop], n0) for group in groups(y)]
        return as_decoded(found, self.encoder, self.users)

    def unroll(self, y: Tensor, n0: float) -> list[UnrolledFrame]:
        """`unroll_batch`, for each frame."""
        return self.unroll_batch(y, n0).by_frame()

    def unroll_batch(self, y: Tensor, n0: float) -> Unrolled:
        """The first pass."""
        y, n0 = self.checked(y, n0)
        self._require_memory(len(y), y.device)
        activity, pending = self._detect(
            y, n0, y.new_full((len(y),), self.users, dtype=torch.int64)
        )
        if (crowd := self.crowd) is not None:
            first = crowd.roster.start(y, n0, activity)
            posteriors = all_posteriors(crowd.decoder.step, first, self.turbo.decoder.steps)
            return Unrolled(activity.log_odds, *first.candidates[:2], posteriors)
        pending = pick(pending, packing(pending.valid))
        state = self.turbo.start(y, n0, pending, y.mT[:, :0], y[:, :0], self.detector.powers)
        posteriors = all_posteriors(self.turbo.step, state, self.turbo.decoder.steps)
        return Unrolled(activity.log_odds, pending.preambles, pending.valid, posteriors)

    def trace(self, y: Tensor, n0: float) -> Trace:
        """Decode for `loss_passes` passes. The data decoder's values are kept only if it trains."""
        trace = Trace([], [])
        self._decode(*self.checked(y, n0), trace)
        return trace

    def _require_memory(self, frames: int, device: torch.device | str) -> None:
        what = f"decoding {self.users} users" + (f" in {frames} frames" if frames > 1 else "")
        require_memory(what, 256 * frames * self.users * (self.users + self.channel_uses), device)

    def _decode(self, y: Tensor, n0: float, trace: Trace | None = None) -> Found:
        self._require_memory(len(y), y.device)
        passes = self.passes if trace is None else min(self.passes, self.loss_passes)
        if (crowd := self.crowd) is None:
            return self._decode_by_lmmse(y, n0, passes, trace)
        frames, means = torch.arange(len(y), device=y.device), list[Tensor]()
        activity, _ = self._detect(y, n0, 0 * frames + self.users, None if trace is None else means)
        if trace is not None:
            trace.detections.append(Detection(frames, activity.log_odds, means))
        state = crowd.roster.start(y, n0, activity)
        return crowd.run(state, passes, None if trace is None else trace.passes)

    def _decode_by_lmmse(self, y: Tensor, n0: float, passes: int, trace: Trace | None) -> Found:
        frames = torch.arange(len(y), device=y.device)
        preambles, idle = frames.new_zeros(len(y), self.users), torch.zeros_like(frames)
        words = preambles.bool()[..., None].expand(-1, -1, self.encoder.code.length)
        gains = y.new_zeros(len(y), self.users, self.antennas)
        whole = found = Found(preambles, words, gains, preambles.bool())
        decoding_trains = trace is not None and (trains(self.turbo) or y.requires_grad)

        def detect(chosen: Tensor, residual: Tensor, found: Found) -> Pending:
            means = None if trace is None else list[Tensor]()
            activity, pending = self._detect(residual, n0, self.users - found.valid.sum(1), means)
            if trace is not None:
                trace.detections.append(
                    Detection(chosen, activity.log_odds, means or [], cancelled=found)
                )
            return pending._replace(gains=pending.gains.detach())

        for index in range(passes):
            found, before = found.trimmed(), found.valid.sum(1)
            known = self._signals(found)
            residual = y - known.mT @ found.gains
            if index == 0:
                singles = detect(frames, residual, found)
            elif len(changed := where_true(idle == 0)):
                singles = put(singles, changed, detect(*take((frames, residual, found), changed)))
            if not len(left := where_true(singles.valid.any(1))):
                break
            frames, y, found, known, residual = take((frames, y, found, known, residual), left)
            singles, idle, before = take((singles, idle, before), left)

            pending = pick(singles, packing(singles.valid))
            pending = self._as_twins(pending, residual) if index % 2 else pending
            start = partial(
                self.turbo.start, y, n0, pending, known, found.gains, self.detector.powers
            )
            if trace is not None and decoding_trains:
                posteriors = all_posteriors(self.turbo.step, start(), self.turbo.decoder.steps)
                trace.passes.append(Pass(frames, pending.preambles, pending.valid, posteriors))
            if trace is not None and index == passes - 1:
                break
            with torch.no_grad():
                fresh = self._read(pending, start())
            found = self._confirm(y, n0, join([found, fresh], 1).distinct()).strongest(self.users)
            whole, count = put(whole, frames, found), found.valid.sum(1)
            idle = torch.where(count > before, 0, idle + 1)
            if not len(left := where_true((count < self.users) & (idle < 2))):
                break
            frames, y, found, singles, idle = take((frames, y, found, singles, idle), left)
        return whole

    def _signals(self, found: Found) -> Tensor:
        """What these users sent, complex [frames, entries, channel_uses]; zero on padding."""
        return self.encoder.signals(found.preambles, found.words) * found.valid[..., None]

    def _detect(
        self, residual: Tensor, n0: float, senders: Tensor, estimates: list[Tensor] | None = None
    ) -> tuple[Activity, Pending]:
        encoder = self.encoder
        head = residual[:, : encoder.preamble_length]
        sent = (encoder.codebook, encoder.preamble_amplitude, senders)
        activity = self.detector(head, n0, *sent, estimates=estimates)
        columns = likeliest(activity, self.least_log_odds, self.users)
        rank, preambles = torch.arange(columns.shape[1], device=head.device), columns.clamp_min(0)
        valid = (columns >= 0) & (rank < most_candidates(senders)[:, None])
        return activity, Pending(preambles, *pick((activity.mean,), preambles), valid)

    @torch.no_grad()
    def _as_twins(self, pending: Pending, residual: Tensor) -> Pending:
        encoder = self.encoder
        data = residual[:, encoder.preamble_length :] / encoder.symbol_amplitude
        positions = encoder.positions(pending.preambles)
        samples = pick((data,), positions.flatten(1))[0].unflatten(1, positions.shape[1:])
        powers = self.detector.powers(pending.gains / math.sqrt(2))
        gains = split_channel(samples, pending.gains, encoder.bits_per_symbol, powers).flatten(1, 2)
        preambles, valid = (
            each.repeat_interleave(2, 1) for each in (pending.preambles, pending.valid)
        )
        return Pending(preambles, gains, valid)

    def _read(self, pending: Pending, state: Beliefs) -> Found:
        """The words that meet their checks, and those that a search finds near the stalled ones."""
        code, steps = self.encoder.code, self.turbo.decoder.steps
        words, solved, state = first_codewords(code, self.turbo.step, state, steps, pending.valid)
        stalled = pending.valid & ~solved
        if self.search_log_odds is not None and len(entries := stalled.nonzero()):
            frame, user = entries.unbind(1)
            row = stalled.any(1).cumsum(0)[frame] - 1  # the other frames have left the state
            word, odds = search_codeword(code, state.channel[row, user], state.guesses()[row, user])
            words = words.index_put((frame, user), word)
            solved = solved.index_put((frame, user), odds > self.search_log_odds)
        return Found(pending.preambles, words, pending.gains, solved)

    @torch.no_grad()
    def _confirm(self, y: Tensor, n0: float, found: Found) -> Found:
        """Keep the words that are likelier sent than not, given the others.

        Earlier words are tested again, so a wrong cancellation is undone once the right word is in.
        Each round drops a frame's least likely word.
        """
        found = pick(found, packing(found.valid))
        sent, valid, floor = self._signals(found), found.valid, noise_floor(y, n0)
        prior_odds = math.log(self.users) - self.encoder.message_bits * math.log(2)
        gram, matched = sent.conj() @ sent.mT, sent.conj() @ y
        precision = 1 / self.detector.powers(found.gains)
        while True:
            gains = estimate_channels(gram / floor, matched / floor, precision).mean
            noise = power(y - sent.mT @ gains).mean((1, 2), keepdim=True).maximum(floor)
            estimate = estimate_channels(gram / noise, matched / noise, precision)
            variance = estimate.variance
            price = self.antennas * (variance * precision).log()
            evidence = power(estimate.mean).sum(-1) / variance + price
            least, weakest = torch.where(valid, evidence + prior_odds, torch.inf).min(1, True)
            if (least > 0).all():
                return found._replace(gains=estimate.mean, valid=valid)
            valid = valid & torch.ones_like(valid).scatter(1, weakest, least > 0)
            gram, matched = gram * (valid[..., None] & valid[:, None]), matched * valid[..., None]
