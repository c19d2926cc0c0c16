"""Algorithm 1: find collided preambles by their energy, have them sent again, and splice."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.codebooks import DenseCodebook
from diffura.errors import require, require_int
from diffura.inference.denoisers import power
from diffura.inference.edge_activity import Activity
from diffura.parameters import Gate, Threshold
from diffura.schemes.cs_ldpc.detector import PreambleDetector, likeliest
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder

#: One frame's feedback link. It broadcasts preamble indices, int64 [flagged]; the users that just
#: sent one of them send their next window. Returns what arrives, complex [Lp, antennas].
Feedback = Callable[[Tensor], Tensor]


class Candidates(NamedTuple):
    """The users that the preambles reveal. Two that collided have the same `preambles` entry."""

    preambles: Tensor  #: int64 [users]: the first window, which picks the interleaver
    gains: Tensor  #: complex [users, antennas]
    variance: Tensor  #: [users], of an entry of `gains`
    resent: Tensor  #: bool [users]: whether `gains` comes from a retransmission


class Screening(NamedTuple):
    """The energy tests (14) on the columns that were detected."""

    columns: Tensor  #: int64 [detected]
    present: Gate  #: above γ
    collided: Gate  #: above η


class CollisionProtocol(nn.Module):
    """At most `rounds` retransmissions. Both thresholds are energies per antenna: η/M and γ/M."""

    def __init__(
        self, rounds: int = 3, collision_threshold: float = 1.39, energy_floor: float = 0.1
    ) -> None:
        super().__init__()
        self.rounds = require_int("receiver.protocol.rounds", rounds, 0, 100)
        self.collision_threshold = Threshold("collision_threshold", collision_threshold, width=0.05)
        self.energy_floor = Threshold("energy_floor", energy_floor)

    def screen(self, activity: Activity, senders: int) -> Screening:
        """Decide activity by the sign of (34), and test the energy of the active columns."""
        columns = likeliest(activity, 0.0, senders)
        energy = power(activity.mean[columns].detach()).mean(-1)
        present, collided = self.energy_floor.above(energy), self.collision_threshold.above(energy)
        return Screening(columns, present, collided)

    def resolve(
        self,
        activity: Activity,
        users: int,
        encoder: CsLdpcEncoder,
        listen: Callable[[Tensor, Tensor], Activity] | None,
    ) -> Candidates:
        """Go from the first window's `activity` to one candidate a user.

        `listen(flagged, columns)` asks for a retransmission and detects it among these columns.
        Without it, and after the last round, a column above η stays as one candidate.
        """
        rounds = 0 if listen is None else self.rounds
        device, slide = activity.mean.device, encoder.window_slide
        indices = torch.arange(len(activity.mean), device=device)
        first_gains, found = activity.mean, []
        roots = origins = indices  # the flagged first windows, and which may lead to each column
        for round_ in range(rounds + 1):
            columns, present, collided = self.screen(activity, users)
            flagged = columns[collided.hard & (round_ < rounds)]
            kept = columns[present.hard & ~torch.isin(columns, flagged)]
            preambles, gains = kept, activity.mean[kept]
            if round_ > 0:  # where two histories fit a window, the channel tells them apart
                likeness = power(gains @ first_gains[roots].mH) / power(first_gains[roots]).sum(-1)
                preambles = roots[torch.where(origins[kept], likeness, -1).argmax(-1)]
            resent = torch.full_like(kept, round_ > 0, dtype=torch.bool)
            found.append(Candidates(preambles, gains, activity.variance[kept], resent))
            if listen is None or len(flagged) == 0:
                break
            if round_ == 0:
                roots, paths = flagged, flagged[:, None] == flagged
            else:
                paths = origins[flagged]
            broadcast = indices[flagged]
            common, group = (broadcast % (encoder.codebook.columns >> slide)).unique(
                return_inverse=True
            )
            origins = group.new_zeros(len(common), len(roots)).index_add(0, group, paths.long())
            origins = origins.bool().repeat_interleave(2**slide, 0)
            indices = ((common[:, None] << slide) + torch.arange(2**slide, device=device)).flatten()
            activity = listen(broadcast, indices)
        return Candidates(*(torch.cat(each) for each in zip(*found, strict=True)))


def detect_retransmission(
    detector: PreambleDetector,
    encoder: CsLdpcEncoder,
    feedback: Feedback,
    like: Tensor,
    n0: float,
    flagged: Tensor,
    columns: Tensor,
) -> Activity:
    """Broadcast `flagged`, and detect the answer, shaped `like`, among the `columns` that fit."""
    y = torch.as_tensor(feedback(flagged), device=like.device)
    require(
        y.shape == like.shape and y.is_complex() and y.isfinite().all(),
        f"the feedback link must return finite complex samples of shape {list(like.shape)}, "
        f"not {y.dtype} {list(y.shape)}",
    )
    codebook = DenseCodebook(encoder.codebook.select(columns).mT).to(like.real.dtype)
    return detector(y.to(like), n0, codebook, encoder.preamble_amplitude, 2 * len(flagged))
