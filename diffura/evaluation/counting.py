"""Decoding a batch of frames, and counting each frame's errors."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from diffura.kernels import plain_torch
from diffura.schemes import Decoded, Frames, Link

#: The metrics of every scheme. Each has the number of sent messages as its denominator.
ERROR_RATES = ("pupe", "false_alarm", "total_error", "false_per_user")

Word = tuple[int, bytes]  #: the sender, or -1 if the scheme names none, and the bits


@dataclass(frozen=True)
class Counts:
    """For each of some frames, the numerator and the denominator of each metric."""

    indices: list[int]
    metrics: dict[str, tuple[list[float], list[float]]]
    seconds: float

    def subset(self, positions: Sequence[int]) -> Self:
        """The frames at these positions, with their share of the time."""
        metrics = {
            name: ([top[i] for i in positions], [bottom[i] for i in positions])
            for name, (top, bottom) in self.metrics.items()
        }
        share = len(positions) / len(self.indices)
        return type(self)([self.indices[i] for i in positions], metrics, self.seconds * share)

    def errors(self) -> list[float]:
        """Missed plus false messages in each frame."""
        missed, false = self.metrics["pupe"][0], self.metrics["false_per_user"][0]
        return [a + b for a, b in zip(missed, false, strict=True)]


@dataclass(frozen=True)
class Simulation:
    """An endless sequence of frames through a link, numbered from 0."""

    link: Link
    ebn0_db: float
    seed: int = 0
    stream: str = "evaluate"
    backend: str = "tuned"

    def run(self, indices: Sequence[int]) -> tuple[Frames, Decoded]:
        """Draw and decode these frames."""
        with torch.no_grad(), plain_torch(self.backend == "torch"):
            frames = self.link.simulate(self.ebn0_db, indices, self.seed, self.stream)
            return frames, self.link.receive(frames)

    def count(self, indices: Sequence[int]) -> Counts:
        """Draw, decode and score these frames."""
        clock = time.process_time if self.link.device.type == "cpu" else time.perf_counter
        start = clock()
        frames, decoded = self.run(indices)
        metrics = error_counts(frames, decoded)
        with torch.no_grad():
            for name, (top, bottom) in self.link.measure(frames, decoded).items():
                metrics[name] = (_numbers(top), _numbers(bottom))
        return Counts(list(indices), metrics, clock() - start)


def _numbers(values: Tensor) -> list[float]:
    return [int(value) if value % 1 == 0 else value for value in values.tolist()]


def _words(bits: Tensor, senders: Tensor | None) -> list[Word]:
    names = [-1] * len(bits) if senders is None else senders.tolist()
    rows = bits.to("cpu", torch.uint8).numpy()
    return [(name, row.tobytes()) for name, row in zip(names, rows, strict=True)]


def compare_lists(
    frames: Frames, decoded: Decoded, frame: int
) -> tuple[list[Word], list[Word], int]:
    """The missed words and the false words of one frame, and the size of its list.

    Two users who send the same message both count as missed, as in Polyanskiy's definition.
    """
    valid = decoded.valid[frame]
    if frames.senders is None:
        sent, listed = _words(frames.bits[frame], None), _words(decoded.bits[frame][valid], None)
    else:
        named = None if decoded.senders is None else decoded.senders[frame][valid]
        sent = _words(frames.bits[frame], frames.senders[frame])
        listed = _words(decoded.bits[frame][valid], named)
    copies, found = Counter(sent), set(listed)
    missed = [word for word in sent if word not in found or copies[word] > 1]
    return missed, sorted(found - copies.keys()), len(found)


def error_counts(frames: Frames, decoded: Decoded) -> dict[str, tuple[list[float], list[float]]]:
    """The `ERROR_RATES` of each frame. False alarms are the false share of the list."""
    users = frames.bits.shape[1]
    rows = []
    for frame in range(len(frames.bits)):
        missed, false, listed = compare_lists(frames, decoded, frame)
        alarms = users * len(false) / listed if false else 0
        rows.append((len(missed), alarms, len(missed) + alarms, len(false)))
    columns = zip(ERROR_RATES, zip(*rows, strict=True), strict=True)
    return {name: (list(column), [users] * len(rows)) for name, column in columns}
