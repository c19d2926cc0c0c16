"""Detect the columns of each slot, then stitch them into messages."""

import math

from scipy.special import gammaincinv
from torch import Tensor

from diffura.errors import require, require_bool, require_int
from diffura.inference.activity.detectors import FEW_ANTENNAS, AMPDetector, Detector, Slots
from diffura.inference.amp.denoisers import prior_llr
from diffura.inference.parts import Candidates
from diffura.iteration import Snapshot, report, watched
from diffura.iteration.batches import in_batches
from diffura.iteration.lists import take_entries, valid_first
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.ccs.encoder import CCSEncoder

THRESHOLD = 0.15
#: The share of users that the default threshold may lose to fading alone.
FADED_USERS = 1e-4
SURPLUS = 4


class CCSReceiver(Receiver):
    """A slot lists its `users + spare` strongest columns whose energy passes `threshold`.

    The threshold is a share of one user's mean energy. `max_paths` and `rank_ambiguous` go to
    `TreeCode.decode_batch`.
    """

    #: Whether the gains are random. `assemble` sets it from the channel.
    fading = True
    accept_statistics = 1  # the score

    def __init__(
        self,
        encoder: CCSEncoder,
        users: int,
        antennas: int,
        detector: Detector,
        threshold: float = THRESHOLD,
        spare: int = 5,
        max_paths: int = 100_000,
        rank_ambiguous: bool = False,
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        require(
            isinstance(detector, Detector), "choose the detector with receiver=paper, somp or amp"
        )
        self.encoder = encoder
        self.users = require_int("users", users)
        self.detector = detector
        self.threshold = Threshold("receiver.threshold", threshold, width=0.3)
        self.spare = require_int("receiver.spare", spare, 0)
        self.max_paths = require_int("receiver.max_paths", max_paths)
        self.rank_ambiguous = require_bool("receiver.rank_ambiguous", rank_ambiguous)
        #: The energy that all but `FADED_USERS` exceed on Rayleigh fading: a Gamma quantile.
        self.deep_fade = float(gammaincinv(antennas, FADED_USERS)) / antennas

    @property
    def revision(self) -> int:
        """Few antennas have a lower threshold and annealing, and unfaded ones are averaged."""
        return int(self.antennas <= FEW_ANTENNAS or not self.fading)

    @property
    def parts(self) -> dict[str, str]:
        """With `receiver=amp`, the denoiser and the prior of the gains too."""
        own = ("denoiser", "gain_prior") if isinstance(self.detector, AMPDetector) else ()
        return super().parts | {name: f"detector.amp.{name}" for name in own}

    def unroll(self, y: Tensor, n0: float) -> Tensor:
        """Each column's estimated energy as a share of one user's, [frames, slots, columns]."""
        return self._energies(self._slots(*self.checked(y, n0)))

    def _slots(self, y: Tensor, n0: float) -> Slots:
        unit = self.encoder.slot_energy
        if not self.fading:  # all antennas carry the same signal, and their mean loses nothing
            y, n0 = y.mean(-1, keepdim=True), n0 / self.antennas
        return Slots(self.encoder.slots(y).flatten(0, 1) / math.sqrt(unit), n0 / unit, self.users)

    def _energies(self, slots: Slots) -> Tensor:
        energies: Tensor = self.detector(self.encoder.codebook, slots)
        return energies.unflatten(0, (-1, self.encoder.code.sections))

    def listed(self, energies: Tensor, n0: float) -> Gate:
        """Whether each energy passes the threshold, which is lowered where users fade below it.

        It then follows the noise down, to the energy at which a column is as likely used as idle.
        """
        if not self.fading or self.antennas > FEW_ANTENNAS:
            return self.threshold.above(energies)
        noise, antennas = n0 / self.encoder.slot_energy, self.antennas
        odds = max(prior_llr(self.users, self.encoder.codebook.columns), 0)
        even = noise * (1 + noise) * (odds / antennas + math.log1p(1 / noise))
        return self.threshold.above(energies / min(max(self.deep_fade, even) / THRESHOLD, 1))

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The messages in y. A score is about the log of the energy that is a message's own."""
        bits, valid, scores = in_batches(self._decode, y, n0)
        return Decoded(bits, valid, scores=scores)

    def _decode(self, y: Tensor, n0: float) -> tuple[Tensor, ...]:
        slots = self._slots(y, n0)
        energies = self._energies(slots)
        strongest, symbols = energies.topk(min(self.users + self.spare, energies.shape[-1]))
        kept = self.listed(strongest, n0).hard
        # A trace and a user's accept test also see the messages that the list has no room for.
        room = self.users * (SURPLUS if watched() or self.accept_test is not None else 1)
        limits = (room, self.max_paths, self.rank_ambiguous)
        scores = strongest.log().masked_fill(~kept, -math.inf)
        bits, own, scores = self.encoder.code.ranked(symbols, scores, *limits)
        held = scores > -math.inf
        margin = 2 * own.to(scores) - 1
        valid = self.accepted(own, lambda: Candidates(bits, margin, scores[..., None], held))
        if watched():
            left = slots.snapshot(self.encoder.codebook, energies[0]).residual_energy
            lists = symbols[0].masked_fill(~kept[0], -1)
            report(Snapshot("tree decoding", left, kept.sum(), lists, bits[held], bits[valid]))
        return take_entries((bits, valid, scores), valid_first(valid, self.users))
