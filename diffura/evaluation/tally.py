"""The running totals of one point."""

import math
from collections import defaultdict
from dataclasses import astuple
from typing import Any, Self

from diffura.analysis.table import Row
from diffura.evaluation.counting import ERROR_RATES, Counts
from diffura.evaluation.intervals import Estimate, RatioSums

FAILURES_KEPT = 5


class Tally:
    """Sums over frames, each frame counted once. `tally["pupe"]` is a value with its interval."""

    def __init__(self) -> None:
        self.frames = 0
        self.seconds = 0.0  #: CPU time of drawing and decoding the frames, over all processes
        self.stopped = ""  #: the budget that ended the last run: frames, errors or time
        self.failures: list[int] = []  #: the first frames with an error, by index
        self._sums: dict[str, RatioSums] = defaultdict(RatioSums)
        self._seen = bytearray()  # one bit a frame

    @classmethod
    def from_sums(cls, frames: int, sums: dict[str, list[Any]]) -> Self:
        """The totals that `sums` gave, without the frames' indices."""
        tally = cls()
        tally.frames = frames
        tally._sums.update({name: RatioSums(frames, *each) for name, each in sums.items()})
        return tally

    def sums(self) -> dict[str, list[Any]]:
        """For each metric Σx, Σy, Σx², Σxy, Σy², and 1 if x counts events."""
        return {
            name: [int(value) if value % 1 == 0 else value for value in astuple(each)[1:]]
            for name, each in self._sums.items()
        }

    def has(self, index: int) -> bool:
        """Whether this frame is counted."""
        byte, bit = divmod(index, 8)
        return byte < len(self._seen) and bool(self._seen[byte] >> bit & 1)

    def add(self, counts: Counts) -> None:
        """Count those of the frames that are new."""
        new = counts.subset([i for i, index in enumerate(counts.indices) if not self.has(index)])
        for index in new.indices:
            byte, bit = divmod(index, 8)
            self._seen.extend(bytes(max(0, byte + 1 - len(self._seen))))
            self._seen[byte] |= 1 << bit
        for name, (numerators, denominators) in new.metrics.items():
            self._sums[name].add(numerators, denominators)
        self.frames += len(new.indices)
        self.seconds += new.seconds
        failed = [index for index, errors in zip(new.indices, new.errors(), strict=True) if errors]
        self.failures = sorted(self.failures + failed)[:FAILURES_KEPT]

    @property
    def messages(self) -> int:
        """Messages sent."""
        return round(self._sums["pupe"].y)

    @property
    def missed(self) -> int:
        """Messages missed."""
        return round(self._sums["pupe"].x)

    @property
    def false(self) -> int:
        """Messages listed that nobody sent."""
        return round(self._sums["false_per_user"].x)

    def __getitem__(self, metric: str) -> Estimate:
        estimate = self._sums.get(metric, RatioSums()).estimate(error_rate=metric in ERROR_RATES)
        if not metric.endswith("_db"):
            return estimate
        return Estimate(*(10 * math.log10(value) if value > 0 else math.nan for value in estimate))

    def row(self) -> Row:
        """The columns of `results.csv` that come from counts."""
        row: Row = {"frames": self.frames}
        for metric in dict.fromkeys([*ERROR_RATES, *self._sums]):
            row |= estimate_columns(metric, self[metric])
        return row | {
            "messages": self.messages,
            "missed": self.missed,
            "false": self.false,
            "seconds": self.seconds,
            "stopped": self.stopped,
            "failed_frames": " ".join(map(str, self.failures)),
        }


def estimate_columns(name: str, estimate: Estimate) -> Row:
    """The columns `name`, `name_low` and `name_high`; what is not known is None."""
    columns = zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True)
    return {column: None if math.isnan(value) else value for column, value in columns}
