"""What each step of a receiver achieves, and the stage at which each message is lost.

A receiver reports what it knows, as `Snapshot`s. They are compared with the truth only here, once
the frame has been decoded.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from diffura.analysis.table import Row
from diffura.bits import same_messages
from diffura.errors import require, require_choice
from diffura.evaluation.counting import list_errors
from diffura.evaluation.tradeoff import Tradeoff
from diffura.io import format_message
from diffura.iteration import Snapshot
from diffura.iteration.watching import collecting
from diffura.schemes import Decoded, Frames, Link

if TYPE_CHECKING:
    import pandas

#: How far a message got before it was lost, in the order of the receiver's work.
STAGES = ("never detected", "not decoded", "rejected", "cut from the list")
#: Two users who send one message both count as missed, and a receiver may report no steps.
COLLISION, UNKNOWN = "sent by two users", "unknown"
TABLES = ("steps", "lost", "tradeoff")


def trace(link: Link, frames: Frames, table: str = "steps") -> "pandas.DataFrame":
    """Decode the `frames` of `link.simulate`, and tell what happened inside the receiver.

    `table` chooses the result. "steps" has a row for each step of each frame, and a last one for
    the frame's list. "lost" has a row for each missed message, with the stage that lost it.
    "tradeoff" has the misses against the false alarms, as the least score of the list varies.
    """
    import pandas

    require_choice("table", table, TABLES)
    require(
        isinstance(frames, Frames),
        "trace takes simulated frames, such as link.simulate(ebn0_db=1.0, indices=range(4))",
    )
    found = Trace()
    found.add(link, frames, range(len(frames.y)))
    columns = ["frame", "user", "message", "stage", "gain_db"] if table == "lost" else None
    return pandas.DataFrame(found.rows(table), columns=columns)


@dataclass
class Trace:
    """The rows of the frames that have been traced so far."""

    steps: list[Row] = field(default_factory=list)
    lost: list[Row] = field(default_factory=list)
    tradeoff: Tradeoff = field(default_factory=Tradeoff)

    def rows(self, table: str) -> list[Row]:
        """One of `TABLES`."""
        if table == "tradeoff":
            return self.tradeoff.rows()
        return self.steps if table == "steps" else self.lost

    @torch.no_grad()
    def add(self, link: Link, frames: Frames, numbers: Iterable[int]) -> None:
        """Decode each frame alone. `numbers` go into the column `frame`."""
        for place, number in enumerate(numbers):
            own, frame = next(link.by_load(frames.only(place)))
            with collecting(snapshots := list[Snapshot]()):
                decoded = own.receive(frame)
            progress = _Progress(own, frame)
            rows = [*map(progress.after, snapshots), progress.at_end(decoded)]
            self.steps += [{"frame": number, "step": step} | row for step, row in enumerate(rows)]
            self.lost += [{"frame": number} | row for row in progress.lost()]
            self.tradeoff.add(frame, decoded)


class _Progress:
    """How far each message of one frame has got."""

    def __init__(self, link: Link, frame: Frames) -> None:
        self.link, self.frame, self.sent = link, frame, frame.bits[0]
        everyone = torch.ones_like(self.sent[:, 0], dtype=torch.bool)
        self.active = everyone if frame.active is None else frame.active[0]
        self.detected = self.decoded = self.accepted = self.found = ~everyone
        self.false, self.reported = 0, False
        self.residual_energy: float | None = None
        self.candidates: int | None = None

    def after(self, snapshot: Snapshot) -> Row:
        """The row of a step. A value that the step does not report stays as it was."""
        self.reported = True
        if snapshot.residual_energy is not None:
            self.residual_energy = float(snapshot.residual_energy)
        if snapshot.candidates is not None:
            self.candidates = int(snapshot.candidates)
        if snapshot.detected is not None:
            self.detected = self.detected | self.link.detected(self.frame, snapshot.detected)
        if snapshot.decoded is not None:
            self.decoded = self.decoded | same_messages(self.sent, snapshot.decoded).any(1)
        if snapshot.accepted is not None:
            same = same_messages(self.sent, snapshot.accepted) & self.active[:, None]
            self.found = self.accepted = same.any(1)
            self.decoded = self.decoded | self.accepted
            self.false = int((~same.any(0)).sum())
        return self._row(snapshot.stage)

    def at_end(self, decoded: Decoded) -> Row:
        """The row of the final list, whose errors are those of `task=evaluate`."""
        missed, _, false = list_errors(self.frame, decoded)
        self.found, self.false = self.active & ~missed[0], int(false.sum())
        return self._row("list")

    def _stages(self) -> Tensor:
        """Each user's place in `STAGES`."""
        return torch.where(self.accepted, 3, torch.where(self.decoded, 2, self.detected.long()))

    def _row(self, stage: str) -> Row:
        missing = self.active & ~self.found
        counts = self._stages()[missing & ~self._collided()].bincount(minlength=len(STAGES))
        return {
            "stage": stage,
            "residual_energy": self.residual_energy,
            "candidates": self.candidates,
            "found": int(self.found.sum()),
            "false": self.false,
            "missed": int(missing.sum()),
        } | {
            name.replace(" ", "_"): count if self.reported else None
            for name, count in zip(STAGES, counts.tolist(), strict=True)
        }

    def _collided(self) -> Tensor:
        alone = torch.zeros_like(self.active)
        shared = (same_messages(self.sent, self.sent) & self.active).sum(1) > 1
        return shared if self.frame.senders is None else alone

    def lost(self) -> list[Row]:
        """A row for each message that the list lacks."""
        stages, collided = self._stages().tolist(), self._collided().tolist()
        gains = self.frame.gains[0].abs().square()
        gains_db = (10 * (gains.flatten(1).sum(1) / self.link.antennas).log10()).tolist()
        return [
            {
                "user": user,
                "message": format_message(self.sent[user].cpu().numpy()),
                "stage": COLLISION
                if collided[user]
                else (STAGES[stages[user]] if self.reported else UNKNOWN),
                "gain_db": gains_db[user],
            }
            for user in (self.active & ~self.found).nonzero()[:, 0].tolist()
        ]
