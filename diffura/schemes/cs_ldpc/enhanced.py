"""A receiver that needs no feedback: it separates collided users from their data."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from diffura.codes.ordered_statistics import search_codeword
from diffura.errors import require_int, require_memory, require_real
from diffura.inference.channel_estimation import estimate_channels
from diffura.inference.denoisers import power
from diffura.inference.edge_activity import Activity
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.decoder import DataDecoder, MessageSettings, first_codewords
from diffura.schemes.cs_ldpc.detector import PreambleDetector, likeliest
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Found, Unrolled, as_decoded
from diffura.schemes.cs_ldpc.turbo import Beliefs, Pending, TurboDecoder
from diffura.schemes.cs_ldpc.twins import split_channel


class EnhancedReceiver(Receiver):
    """Up to `passes` times: detect in what the decoded users leave, then decode for `steps`.

    Every second pass tries each preamble as two users. A preamble is tried if its log-odds are
    above `least_log_odds`; the code and the evidence test reject the wrong ones. Where the checks
    stay unmet, ordered-statistics decoding offers a word, which needs `search_log_odds`.
    """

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
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)
        self.passes = require_int("receiver.passes", passes, 1, 1000)
        self.least_log_odds = require_real("receiver.least_log_odds", least_log_odds)
        self.search_log_odds = search_log_odds
        if search_log_odds is not None:
            require_real("receiver.search_log_odds", search_log_odds)
        self.detector = detector or PreambleDetector("amp", damping=0.8)
        self.turbo = TurboDecoder(encoder, DataDecoder(encoder.code, steps, messages))
        require_memory(f"decoding {users} users", 256 * users * (users + encoder.channel_uses))

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode frame by frame."""
        return as_decoded([self._decode_frame(frame, n0) for frame in y], self.encoder, self.users)

    def unroll(self, y: Tensor, n0: float) -> list[Unrolled]:
        """The first pass, for each frame."""
        y, n0 = self.checked(y, n0)
        frames = []
        for frame in y:
            activity, pending = self._detect(frame, n0, self.users)
            posteriors = frame.real.new_zeros(1, 0, self.encoder.code.length)
            if len(pending.preambles):
                steps = self.turbo.beliefs(frame, n0, pending, frame.mT[:0], frame[:0])
                posteriors = torch.stack([each.posterior for each in steps])
            frames.append(Unrolled(activity.log_odds, pending.preambles, posteriors))
        return frames

    def _decode_frame(self, frame: Tensor, n0: float) -> Found:
        nobody = frame.new_zeros(0, self.encoder.code.length, dtype=torch.bool)
        found, known = Found(nobody[:, 0].long(), nobody, frame[:0]), frame.mT[:0]
        idle_passes = 0
        for index in range(self.passes):
            residual, before = frame - known.mT @ found.gains, len(known)
            if index == 0 or idle_passes == 0:
                _, singles = self._detect(residual, n0, self.users - before)
            if len(singles.preambles) == 0:
                break
            pending = self._as_twins(singles, residual) if index % 2 else singles
            fresh = self._read(pending, self.turbo.beliefs(frame, n0, pending, known, found.gains))
            joined = Found(*(torch.cat(pair) for pair in zip(found, fresh, strict=True)))
            found, known = self._confirm(frame, n0, joined.distinct())
            idle_passes = 0 if len(known) > before else idle_passes + 1
            if len(known) >= self.users or idle_passes == 2:
                break
        return found

    def _detect(self, residual: Tensor, n0: float, senders: int) -> tuple[Activity, Pending]:
        encoder = self.encoder
        head = residual[: encoder.preamble_length]
        activity = self.detector(head, n0, encoder.codebook, encoder.preamble_amplitude, senders)
        preambles = likeliest(activity, self.least_log_odds, senders)
        return activity, Pending(preambles, activity.mean[preambles])

    def _as_twins(self, pending: Pending, residual: Tensor) -> Pending:
        encoder = self.encoder
        data = residual[encoder.preamble_length :] / encoder.symbol_amplitude
        pairs = zip(encoder.positions(pending.preambles), pending.gains, strict=True)
        gains = [split_channel(data[uses], total, encoder.bits_per_symbol) for uses, total in pairs]
        return Pending(pending.preambles.repeat_interleave(2), torch.cat(gains))

    def _read(self, pending: Pending, steps: Iterator[Beliefs]) -> Found:
        """The words that meet their checks, and those that a search finds near the stalled ones."""
        code, (steps, seen) = self.encoder.code, itertools.tee(steps)
        words, solved = first_codewords(code, (each.posterior for each in steps))
        if not solved.all() and self.search_log_odds is not None:
            channel, posteriors = (torch.stack(each, 1) for each in zip(*seen, strict=True))
            for user in (~solved).nonzero().flatten().tolist():
                early, late = posteriors[user].tensor_split([(posteriors.shape[1] + 3) // 4])
                guesses = [early.sum(0), late.sum(0), channel[user, -1] + early[-1]]
                words[user], odds = search_codeword(code, channel[user, -1], torch.stack(guesses))
                solved[user] = odds > self.search_log_odds
        return Found(pending.preambles, words, pending.gains).select(solved)

    def _confirm(self, frame: Tensor, n0: float, found: Found) -> tuple[Found, Tensor]:
        """Keep the words that are likelier sent than not, given the others; also their signals.

        Earlier words are tested again, so a wrong cancellation is undone once the right word is in.
        """
        sent = self.encoder.encode(self.encoder.messages(found.preambles, found.words))
        prior_odds = math.log(self.users) - self.encoder.message_bits * math.log(2)
        gram, matched, unit = sent.conj() @ sent.mT, sent.conj() @ frame, sent.real.new_ones
        while True:
            gains = estimate_channels(gram / n0, matched / n0, unit(len(sent))).mean
            noise = power(frame - sent.mT @ gains).mean().clamp_min(n0)
            estimate = estimate_channels(gram / noise, matched / noise, unit(len(sent)))
            variance = estimate.variance
            evidence = power(estimate.mean).sum(-1) / variance + self.antennas * variance.log()
            if (evidence + prior_odds > 0).all():
                return found._replace(gains=estimate.mean), sent
            kept = torch.arange(len(sent), device=sent.device) != evidence.argmin()
            found, sent = found.select(kept), sent[kept]
            gram, matched = gram[kept][:, kept], matched[kept]
