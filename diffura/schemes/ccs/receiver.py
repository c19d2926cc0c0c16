"""Detect the columns of each slot, then stitch them into messages."""

import math

import torch
from torch import Tensor

from diffura.codes.tree import Candidates
from diffura.errors import require, require_bool, require_int
from diffura.parameters import Threshold
from diffura.schemes.base import Decoded, Receiver, stack_lists
from diffura.schemes.ccs.detectors import Detector, Slots
from diffura.schemes.ccs.encoder import CCSEncoder


class CCSReceiver(Receiver):
    """A slot lists its `users + spare` strongest columns whose energy passes `threshold`.

    The threshold is a share of one user's mean energy. `max_paths` and `rank_ambiguous` go to
    `TreeCode.decode`.
    """

    def __init__(
        self,
        encoder: CCSEncoder,
        users: int,
        antennas: int,
        detector: Detector,
        threshold: float = 0.15,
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

    def unroll(self, y: Tensor, n0: float) -> Tensor:
        """Each column's estimated energy as a share of one user's, [frames, slots, columns]."""
        unit = self.encoder.slot_energy
        frames = self.encoder.slots(y) / math.sqrt(unit)
        slots = (Slots(frame, n0 / unit, self.users) for frame in frames)
        return torch.stack([self.detector(self.encoder.codebook, each) for each in slots])

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The messages in y, complex [frames, channel_uses, antennas]."""
        lists = [self._stitch(self.unroll(frame[None], n0)[0]) for frame in y]
        return Decoded(*stack_lists(lists))

    def _stitch(self, energies: Tensor) -> Tensor:
        """[slots, columns] -> [messages, message_bits]."""
        strongest, symbols = energies.topk(min(self.users + self.spare, energies.shape[1]))
        passed = self.threshold.above(strongest).hard
        lists = [
            Candidates(columns[kept], energy[kept].log())
            for columns, energy, kept in zip(symbols, strongest, passed, strict=True)
        ]
        return self.encoder.code.decode(lists, self.users, self.max_paths, self.rank_ambiguous)
