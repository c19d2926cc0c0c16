"""Tensor operations and waits, counted on a stand-in for a GPU.

`python -m benchmarks.standin "scheme=tanner receiver=enhanced users=8" ...` counts these links.
The stand-in changes torch for good, so it needs a process of its own.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from benchmarks.standin_device import StandIn
from diffura.analysis.table import Row, Table
from diffura.building import build_link
from diffura.configuration import Setup
from diffura.errors import DiffuraWarning
from diffura.evaluation.counting import error_counts
from diffura.evaluation.tables import print_table
from diffura.schemes import Frames, Link


class Cost(NamedTuple):
    """Of the slowest frame alone, and of all frames together."""

    operations_alone: int
    operations_together: int
    waits_alone: int
    waits_together: int


def decode(link: Link, frames: Frames) -> None:
    """Decode and score."""
    with torch.no_grad():
        decoded = link.receive(frames)
        error_counts(frames, decoded)
        link.measure(frames, decoded)


def train(link: Link, frames: Frames) -> None:
    """The loss and its backward pass."""
    link.loss(frames).backward()


def cost(
    device: StandIn,
    work: Callable[[Link, Frames], None],
    link: Link,
    ebn0_db: float,
    frames: int = 16,
    alone: Sequence[int] | None = None,
) -> Cost:
    """Draw frames and do `work` on them: those of `alone` (by default all) singly, then all."""

    def counted(indices: Sequence[int]) -> tuple[int, int]:
        device.operations = device.waits = 0
        work(link, link.simulate(ebn0_db, indices))
        return device.operations, device.waits

    together = counted(range(frames))  # first, so that no cached table flatters it
    single = [counted([index]) for index in (range(frames) if alone is None else alone)]
    operations, waits = map(max, zip(*single, strict=True))
    return Cost(operations, together[0], waits, together[1])


def main() -> None:
    """Print the costs of decoding and of a training step."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.standin", description=__doc__)
    parser.add_argument("links", nargs="+", help="the words of a link, in quotes")
    parser.add_argument("--frames", type=int, default=16)
    parser.add_argument("--alone", type=int, help="try only this many of the frames alone")
    parser.add_argument("--only", choices=("decode", "train"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", DiffuraWarning)
    torch.set_num_threads(1)
    rows: list[Row] = []
    for words in options.links:
        for work in (decode, train):
            if options.only in (None, work.__name__):
                setup = Setup.from_words(words.split())
                link = build_link(setup, setup.user_counts()[0])
                alone = range(options.alone or options.frames)
                with StandIn() as device:
                    link.to(device.device)
                    found = cost(device, work, link, setup.ebn0s_db()[0], options.frames, alone)
                rows.append({"link": words, "work": work.__name__} | found._asdict())
    print_table(Table(f"The slowest frame alone, and {options.frames} together", rows))


if __name__ == "__main__":
    main()
