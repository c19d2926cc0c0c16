"""Detect the columns of each slot, then stitch them into messages."""

import math

import torch
from scipy.special import gammaincinv
from torch import Tensor

from diffura.errors import require, require_bool, require_int
from diffura.inference.amp.denoisers import prior_llr
from diffura.kernels import use_kernels
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.ccs.detectors import FEW_ANTENNAS, Detector, Slots
from diffura.schemes.ccs.encoder import CCSEncoder

THRESHOLD = 0.15
#: The share of users that the default threshold may lose to fading alone.
FADED_USERS = 1e-4


class CCSReceiver(Receiver):
    """A slot lists its `users + spare` strongest columns whose energy passes `threshold`.

    The threshold is a share of one user's mean energy. `max_paths` and `rank_ambiguous` go to
    `TreeCode.decode_batch`.
    """

    #: Whether the gains are random. `assemble` sets it from the channel.
    fading = True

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

    def unroll(self, y: Tensor, n0: float) -> Tensor:
        """Each column's estimated energy as a share of one user's, [frames, slots, columns]."""
        unit = self.encoder.slot_energy
        if not self.fading:  # all antennas carry the same signal, and their mean loses nothing
            y, n0 = y.mean(-1, keepdim=True), n0 / self.antennas
        slots = self.encoder.slots(y) / math.sqrt(unit)
        batch = Slots(slots.flatten(0, 1), n0 / unit, self.users)
        return self.detector(self.encoder.codebook, batch).unflatten(0, slots.shape[:2])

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
        """The messages in y, complex [frames, channel_uses, antennas].

        Where kernels may stand in, each frame goes alone, so that it cannot depend on the batch.
        """
        lists = [self._decode(part, n0) for part in y.split(1 if use_kernels(y) else len(y))]
        return Decoded(*map(torch.cat, zip(*lists, strict=True)))

    def _decode(self, y: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        energies = self.unroll(y, n0)
        strongest, symbols = energies.topk(min(self.users + self.spare, energies.shape[-1]))
        scores = strongest.log().masked_fill(~self.listed(strongest, n0).hard, -math.inf)
        limits = (self.users, self.max_paths, self.rank_ambiguous)
        return self.encoder.code.decode_batch(symbols, scores, *limits)
