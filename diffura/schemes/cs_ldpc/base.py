"""What the receivers of this scheme share: the detection, the accept test and the list."""

from typing import Any

import torch
from torch import Tensor, nn

from diffura.bits import int_to_bits
from diffura.codes.ldpc import LdpcCode
from diffura.errors import require, require_int
from diffura.inference.activity.detector import PreambleDetector
from diffura.inference.activity.edge import Activity
from diffura.inference.parts import Candidates
from diffura.inference.power import power
from diffura.iteration import Snapshot, report, watched
from diffura.iteration.lists import join_entries
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Found, SoftPasses, Unrolled, UnrolledFrame


class ListReceiver(Receiver):
    """It lists at most `users` messages."""

    accept_statistics = 2  #: asinh of the score, and the logarithm of the gains' mean power

    def __init__(self, encoder: CsLdpcEncoder, users: int, antennas: int) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)

    def ldpc_code(self) -> LdpcCode:
        """The encoder's code, for a receiver that passes messages on its parity checks."""
        require(
            isinstance(code := self.encoder.code, LdpcCode),
            f"{type(self).__name__} needs the parity checks of an LDPC code, so it cannot decode "
            f"{type(code).__name__}; use receiver=enhanced",
        )
        return code  # type: ignore[return-value]

    def accept(self, found: Found, own: Tensor, least: float = 0.0, *earlier: Found) -> Found:
        """Of the valid entries, keep the receiver's `own` choice, or that of a user's accept test.

        A margin has the sign of `own`, and grows with the score's distance from `least`. A trace
        counts the `earlier` users too.
        """

        def candidates() -> Candidates:
            scores = torch.where(found.valid, found.scores, 0)
            excess, energy = scores - least, power(found.gains).mean(-1)
            margin = torch.where(own, excess.clamp_min(1e-3), excess.clamp_max(-1e-3))
            statistics = torch.stack([scores.asinh(), energy.clamp_min(1e-12).log()], -1)
            bits = self.encoder.messages(found.preambles, found.codewords)
            return Candidates(bits, margin, statistics, found.valid)

        passed = found._replace(valid=self.accepted(own, candidates))
        if watched():
            accepted = self.messages(join_entries(*earlier, passed).distinct())
            report(Snapshot("accept test", decoded=self.messages(found), accepted=accepted))
        return passed

    def listed(self, found: Found) -> Decoded:
        """The lists, each cut to the `users` distinct messages with the strongest gains."""
        preambles, codewords, gains, valid, scores = found.strongest(self.users).trimmed()
        bits, kept = self.encoder.messages(preambles, codewords), valid[..., None]
        scores = scores.masked_fill(~valid, -torch.inf)
        return Decoded(bits * kept, valid, torch.where(kept, gains, 0), scores=scores)

    def messages(self, found: Found) -> Tensor:
        """The messages of the valid entries, int64 [any, message_bits]."""
        return self.encoder.messages(found.preambles, found.codewords)[found.valid]

    def snapshot(
        self, stage: str, y: Tensor, n0: float, followed: Found, accepted: Found | None = None
    ) -> Snapshot:
        """For a trace of one frame. The codewords that are `followed` may be soft."""
        encoder, (preambles, ones, gains, valid, _) = self.encoder, followed
        data = encoder.place(1 - 2 * ones.to(y.real), encoder.positions(preambles))
        sent = torch.cat([encoder.pilots(preambles), data], -1) * valid[..., None]
        left = power(y - sent.mT @ gains).mean() / n0
        detected = int_to_bits(preambles[valid], encoder.preamble_bits)
        messages = None if accepted is None else self.messages(accepted)
        return Snapshot(stage, left, valid.sum(), detected, accepted=messages)


class PreambleReceiver(ListReceiver):
    """It finds the users by their preambles. Training follows `loss_passes` passes."""

    def __init__(
        self,
        encoder: CsLdpcEncoder,
        users: int,
        antennas: int,
        detector: PreambleDetector,
        loss_passes: int,
    ) -> None:
        super().__init__(encoder, users, antennas)
        self.loss_passes = require_int("receiver.loss_passes", loss_passes, 1, 1000)
        self.detector = detector.for_antennas(antennas)

    @property
    def parts(self) -> dict[str, str]:
        """The detector holds the gain prior, and the denoiser if it has an AMP step."""
        denoiser = {} if self.detector.amp is None else {"denoiser": "detector.amp.denoiser"}
        return super().parts | denoiser | {"gain_prior": "detector.gain_prior"}

    def plug(self, part: str, module: nn.Module | None) -> None:
        """Put a module in the place of one of `parts`."""
        require(
            part != "denoiser" or self.detector.amp is not None,
            "the per-edge detector has no AMP step, so it takes no denoiser; "
            "add receiver.detector.method=amp",
        )
        super().plug(part, module)

    def detect(
        self, y: Tensor, n0: float, senders: int | Tensor, *args: Any, **kwargs: Any
    ) -> Activity:
        """Run the detector on the preambles' uses of y. It gets the further arguments."""
        encoder = self.encoder
        head, amplitude = y[:, : encoder.preamble_length], encoder.preamble_amplitude
        return self.detector(head, n0, encoder.codebook, amplitude, senders, *args, **kwargs)

    def unroll(self, y: Tensor, n0: float) -> list[UnrolledFrame]:
        """`unroll_batch`, for each frame."""
        return self.unroll_batch(y, n0).by_frame()

    def unroll_batch(self, y: Tensor, n0: float) -> Unrolled:
        """The detector and the first pass, without feedback."""
        raise NotImplementedError

    def unroll_passes(self, y: Tensor, n0: float, *args: Any, **kwargs: Any) -> SoftPasses:
        """Decode, and keep the soft values of `loss_passes` passes."""
        raise NotImplementedError

    def trace(self, y: Tensor, n0: float, *args: Any, **kwargs: Any) -> SoftPasses:
        """The former name of `unroll_passes`. The loss calls it, so either may be overridden."""
        return self.unroll_passes(y, n0, *args, **kwargs)
