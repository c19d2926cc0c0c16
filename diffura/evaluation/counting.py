"""Decoding a batch of frames, and counting each frame's errors."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.conventions import noise_variance
from diffura.kernels import plain_torch
from diffura.parameters.fallback import fallback_of
from diffura.parameters.state import evaluating
from diffura.schemes import Decoded, Frames, Link
from diffura.schemes.metrics import word_labels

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

    @property
    def falls_back(self) -> bool:
        """Whether the receiver sets its weights aside at this point."""
        fallback = fallback_of(self.link.receiver)
        return fallback is not None and fallback.applies(noise_variance(self.ebn0_db))

    def run(self, indices: Sequence[int]) -> tuple[Frames, Decoded]:
        """Draw and decode these frames."""
        with torch.no_grad(), plain_torch(self.backend == "torch"), evaluating(self.link):
            frames = self.link.simulate(self.ebn0_db, indices, self.seed, self.stream)
            return frames, self.link.receive(frames)

    def count(self, indices: Sequence[int]) -> Counts:
        """Draw, decode and score these frames."""
        clock = time.process_time if self.link.device.type == "cpu" else time.perf_counter
        start = clock()
        metrics: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
        with torch.no_grad(), plain_torch(self.backend == "torch"), evaluating(self.link):
            drawn = self.link.simulate(self.ebn0_db, indices, self.seed, self.stream)
            for link, frames in self.link.by_load(drawn):
                for name, (top, bottom) in _score(link, frames, link.receive(frames)).items():
                    metrics[name][0].extend(top)
                    metrics[name][1].extend(bottom)
        return Counts(list(indices), dict(metrics), clock() - start)


def _score(
    link: Link, frames: Frames, decoded: Decoded
) -> dict[str, tuple[list[float], list[float]]]:
    metrics = error_counts(frames, decoded)
    silent = metrics["pupe"][1] == [0]
    for name, (top, bottom) in link.measure(frames, decoded).items():
        metrics[name] = ([0], [0]) if silent else (_numbers(top), _numbers(bottom))
    return metrics


def _numbers(values: Tensor) -> list[float]:
    return [int(value) if value % 1 == 0 else value for value in values.tolist()]


def list_errors(frames: Frames, decoded: Decoded) -> tuple[Tensor, Tensor, Tensor]:
    """Which users are missed, [frames, users]; which entries are distinct, and which false.

    Two users who send the same message both count as missed, as in Polyanskiy's definition.
    """
    users = frames.bits.shape[1]
    active = frames.active
    if active is None:
        active = torch.ones_like(frames.bits[..., 0], dtype=torch.bool)
    present = torch.cat([active, decoded.valid], 1)
    words = torch.cat([frames.bits, decoded.bits.to(frames.bits.dtype)], 1)
    if frames.senders is not None:
        named = decoded.senders
        named = torch.full_like(decoded.bits[..., 0], -1) if named is None else named
        words = torch.cat([words, int_to_bits(torch.cat([frames.senders, named], 1), 32)], -1)
    label = word_labels(words)

    def copies(counted: Tensor, labels: Tensor) -> Tensor:
        return torch.zeros_like(label).scatter_add(1, labels, counted.long()).gather(1, label)

    sent, listed = copies(active, label[:, :users]), copies(decoded.valid, label[:, users:])
    missed = active & ((listed == 0) | (sent > 1))[:, :users]
    # Of equal entries, the last valid one stands for them all.
    place = torch.arange(label.shape[1], device=label.device) * present
    last = torch.zeros_like(label).scatter_reduce(1, label, place, "amax").gather(1, label)
    distinct = decoded.valid & (last == place)[:, users:]
    return missed, distinct, distinct & (sent == 0)[:, users:]


def _words(bits: Tensor, senders: Tensor | None, chosen: Tensor) -> list[Word]:
    rows = bits[chosen].to("cpu", torch.uint8).numpy()
    names = [-1] * len(rows) if senders is None else senders[chosen].tolist()
    return [(name, row.tobytes()) for name, row in zip(names, rows, strict=True)]


def compare_lists(
    frames: Frames, decoded: Decoded, frame: int
) -> tuple[list[Word], list[Word], int]:
    """The missed words and the false words of one frame, and the size of its list."""
    missed, distinct, false = (verdict[frame] for verdict in list_errors(frames, decoded))
    senders = None if frames.senders is None else frames.senders[frame]
    named = None if senders is None or decoded.senders is None else decoded.senders[frame]
    return (
        _words(frames.bits[frame], senders, missed),
        sorted(_words(decoded.bits[frame], named, false)),
        int(distinct.sum()),
    )


def error_counts(frames: Frames, decoded: Decoded) -> dict[str, tuple[list[float], list[float]]]:
    """The `ERROR_RATES` of each frame. False alarms are the false share of the list."""
    verdicts = list_errors(frames, decoded)
    active = torch.ones_like(verdicts[0]) if frames.active is None else frames.active
    totals = torch.stack([each.sum(1) for each in (active, *verdicts)], 1).tolist()
    rows = []
    for users, missed, listed, false in totals:
        alarms = users * false / listed if false else 0
        rows.append((missed, alarms, missed + alarms, false))
    columns = zip(ERROR_RATES, zip(*rows, strict=True), strict=True)
    return {name: (list(column), [row[0] for row in totals]) for name, column in columns}
