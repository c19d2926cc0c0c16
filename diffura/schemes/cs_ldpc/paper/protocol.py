"""Algorithm 1: find collided preambles by their energy, have them sent again, and splice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor, nn

from diffura.errors import require_bool, require_int
from diffura.inference.activity.detector import likeliest
from diffura.inference.activity.edge import Activity
from diffura.inference.power import power
from diffura.iteration import iterate
from diffura.iteration.lists import join_entries, packing, take_entries
from diffura.parameters import Gate, Response, Threshold
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder

#: (frames [asked], flagged [asked, any], columns [asked, any]) -> the activity of those columns in
#: the slots that answer the flagged preambles. Both lists are padded with -1.
Listen = Callable[[Tensor, Tensor, Tensor], Activity]
#: For 1 to 5 antennas, the energy per antenna that 1 Rayleigh user in 10000 stays under, over 0.1.
_FLOOR_SCALES = tuple(float(gammaincinv(count, 1e-4)) / count / 0.1 for count in range(1, 6))


class Candidates(NamedTuple):
    """The users that the preambles reveal. Two that collided have the same `preambles` entry."""

    preambles: Tensor  #: int64 [frames, entries]: the first window, which picks the interleaver
    gains: Tensor  #: complex [frames, entries, antennas]
    variance: Tensor  #: [frames, entries], of an entry of `gains`
    resent: Tensor  #: bool [frames, entries]: whether `gains` comes from a retransmission
    valid: Tensor  #: bool [frames, entries]: which entries hold a user


class FrameCandidates(NamedTuple):
    """One frame of `Candidates`, without padding."""

    preambles: Tensor
    gains: Tensor
    variance: Tensor
    resent: Tensor


class Screening(NamedTuple):
    """The energy tests (14) on the columns that were detected."""

    columns: Tensor  #: int64 [frames, entries], padded with -1
    present: Gate  #: above γ
    collided: Gate  #: above η

    def of_frame(self, frame: int) -> "Screening":
        """One frame, without padding."""
        kept = self.columns[frame] >= 0
        gates = (Gate(hard[frame, kept], soft[frame, kept]) for hard, soft in self[1:])
        return Screening(self.columns[frame, kept], *gates)


class _Trail(NamedTuple):
    """How the preambles that were flagged last lead back to first windows."""

    roots: Candidates  #: the flagged first windows
    flagged: Tensor  #: int64 [frames, flagged], padded with -1
    paths: Tensor  #: bool [frames, flagged, roots]: which roots may have led to each


class _Round(NamedTuple):
    """The state after a window."""

    frames: Tensor  #: int64 [frames]: their places in the batch
    found: Any = None  #: the `Candidates` so far
    trail: Any = None  #: a `_Trail`


class CollisionProtocol(nn.Module):
    """At most `rounds` retransmissions. Both thresholds are energies per antenna: η/M and γ/M.

    With `adaptive`, each also follows a column's energy, its SNR and its log-odds.
    """

    def __init__(
        self,
        rounds: int = 3,
        collision_threshold: float = 1.39,
        energy_floor: float = 0.1,
        adaptive: bool = False,
    ) -> None:
        super().__init__()
        self.rounds = require_int("receiver.protocol.rounds", rounds, 0, 100)
        self.collision_threshold = Threshold("collision_threshold", collision_threshold, width=0.05)
        self.energy_floor = Threshold("energy_floor", energy_floor)
        adaptive = require_bool("receiver.protocol.adaptive", adaptive)
        self.tests = Response(inputs=3, outputs=2) if adaptive else None

    def screen(self, activity: Activity, senders: int) -> Screening:
        """Decide activity by the sign of (34), and test the energy of the active columns."""
        if activity.log_odds.ndim == 1:
            return self.screen(_as_batch(activity), senders).of_frame(0)
        columns = likeliest(activity, 0.0, senders)
        gains = activity.mean.detach().take_along_dim(columns.clamp_min(0)[..., None], -2)
        energy = power(gains).mean(-1) * (columns >= 0)
        for_floor = for_collision = energy
        if self.tests is not None:
            others = take_entries((activity.variance, activity.log_odds), columns.clamp_min(0))
            variance, log_odds = (each.detach().clamp(1e-12, 1e12) for each in others)
            statistics = torch.stack([energy, energy / variance, 1 + log_odds], -1)
            factors = self.tests.factor(statistics.clamp_min(1e-12).log() / 3)
            for_floor, for_collision = (energy[..., None] / factors).unbind(-1)
        present = self.energy_floor.above(for_floor / floor_scale(gains.shape[-1]))
        return Screening(columns, present, self.collision_threshold.above(for_collision))

    def resolve(
        self,
        activity: Activity,
        users: int,
        encoder: CsLdpcEncoder,
        listen: Callable[[Tensor, Tensor], Activity] | None,
    ) -> FrameCandidates:
        """`resolve_batch` for one frame, where no tensor has a frame axis or padding."""

        def batched(_frames: Tensor, flagged: Tensor, columns: Tensor) -> Activity:
            assert listen is not None
            return _as_batch(listen(flagged[0], columns[0]))

        link = None if listen is None else batched
        *fields, valid = self.resolve_batch(_as_batch(activity), users, encoder, link)
        return FrameCandidates(*(each[valid] for each in fields))

    def resolve_batch(
        self, activity: Activity, users: int, encoder: CsLdpcEncoder, listen: Listen | None
    ) -> Candidates:
        """Go from the first window's `activity` to one candidate a user.

        Without `listen`, and after the last round, a column above η stays as one candidate.
        """
        rounds = 0 if listen is None else self.rounds
        slide, tails = encoder.window_slide, encoder.codebook.columns >> encoder.window_slide

        def step(state: _Round, index: int) -> _Round:
            (frames, found, trail), latest = state, activity
            if listen is not None and index:
                searched = _next_windows(trail.flagged, slide, tails)
                latest = listen(frames, trail.flagged, searched)
            columns, present, collided = self.screen(latest, users)
            windows = columns.clamp_min(0)
            gains, variance = take_entries((latest.mean, latest.variance), windows)
            flags = collided.hard & (index < rounds)
            resent = torch.full_like(flags, index > 0)
            heard = Candidates(windows, gains, variance, resent, present.hard & ~flags)
            windows, order = searched.gather(1, windows) if index else windows, packing(flags)
            flagged = torch.where(flags, windows, -1).gather(1, order)
            if not index:
                paths = flagged[..., None] == flagged[:, None]
                return _Round(frames, heard, _Trail(take_entries(heard, order), flagged, paths))
            origins = _origins(windows >> slide, trail, tails)
            heard = heard._replace(preambles=_splice(gains, origins, trail.roots))
            trail = _Trail(trail.roots, flagged, take_entries(origins, order))
            return _Round(frames, join_entries(found, heard), trail)

        found: Candidates = iterate(
            step,
            _Round(torch.arange(len(activity.mean), device=activity.mean.device)),
            rounds + 1,
            done=lambda state, _: state.trail.flagged[:, 0] < 0,
            result=lambda state: state.found,
        )
        return take_entries(found, packing(found.valid))


def floor_scale(antennas: int) -> float:
    """A factor on γ, below 1 where few antennas leave a user's own energy in deep fades."""
    return _FLOOR_SCALES[antennas - 1] if antennas <= len(_FLOOR_SCALES) else 1.0


def _as_batch(activity: Activity) -> Activity:
    return Activity(*(each[None] for each in activity))


def _next_windows(flagged: Tensor, slide: int, tails: int) -> Tensor:
    """The columns that begin as one of the `flagged` ends, in order: [frames, any], then -1."""
    ends = torch.where(flagged >= 0, flagged % tails, tails)
    marks = ends.new_zeros(len(ends), tails + 1, dtype=torch.bool).scatter(1, ends, True)[:, :-1]
    common = packing(marks)
    columns = (common[..., None] << slide) + torch.arange(2**slide, device=ends.device)
    return torch.where(marks.gather(1, common)[..., None], columns, -1).flatten(1)


def _origins(beginnings: Tensor, trail: _Trail, tails: int) -> Tensor:
    """bool [frames, entries, roots]: which first windows may lead to windows that begin so."""
    flagged = trail.flagged[:, None]
    follows = (beginnings[..., None] == flagged % tails) & (flagged >= 0)
    return follows.float() @ trail.paths.float() > 0


def _splice(gains: Tensor, origins: Tensor, roots: Candidates) -> Tensor:
    """Each entry's first window. Where several fit its bits, the channel tells them apart."""
    if gains.shape[-1] == 1:  # no direction to compare
        likeness = -power(gains - roots.gains.mT)
    else:
        likeness = power(gains @ roots.gains.mH) / power(roots.gains).sum(-1)[:, None]
    return roots.preambles.gather(1, torch.where(origins, likeness, -torch.inf).argmax(-1))
