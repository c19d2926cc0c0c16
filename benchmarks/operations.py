"""Tensor operations and waits for the device: the slowest frame alone, against 16 together.

`python -m benchmarks.operations "scheme=tanner users=20" ...` counts links of your own choice.
"""

import argparse
from collections.abc import Callable, Sequence

import torch

from benchmarks.links import built, every_receiver, name
from benchmarks.timing import apart
from diffura.analysis.table import Row, Table
from diffura.evaluation.counting import Simulation
from diffura.evaluation.tables import print_table
from diffura.schemes import Link

FRAMES = 16


def decoding(link: Link, ebn0_db: float, indices: Sequence[int]) -> None:
    """Draw, decode and score."""
    Simulation(link, ebn0_db).count(indices)


def training(link: Link, ebn0_db: float, indices: Sequence[int]) -> None:
    """Draw, and take the loss and its gradient."""
    link.training_loss(link.simulate(ebn0_db, indices)).backward()


def count(
    words: str,
    work: Callable[[Link, float, Sequence[int]], None],
    frames: int = FRAMES,
    alone: int | None = None,
) -> Row:
    """The costs on the stand-in device. `alone` tries only so many of the frames singly."""
    from benchmarks.standin_device import StandIn

    link, setup = built(words, work is training)
    with StandIn() as standin:
        link.to(standin.device)

        def counted(indices: Sequence[int]) -> tuple[int, int]:
            standin.operations = standin.waits = 0
            link.zero_grad()
            work(link, setup.ebn0s_db()[0], indices)
            return standin.operations, standin.waits

        together = counted(range(frames))  # first, so that no cached table flatters it
        singly = [counted([index]) for index in range(alone or frames)]
    operations, waits = map(max, zip(*singly, strict=True))
    row: Row = {"link": name(words), "operations alone": operations, "operations": together[0]}
    return row | {"waits alone": waits, "waits": together[1]}


def tables(links: Sequence[str], frames: int = FRAMES, alone: int | None = None) -> list[Table]:
    """The costs of decoding and of training."""
    torch.set_num_threads(1)
    return [
        Table(
            f"{work.__name__.capitalize()}: the slowest frame alone, and {frames} together",
            [count(words, work, frames, alone) for words in links],
        )
        for work in (decoding, training)
    ]


def measure() -> list[Table]:
    """Every receiver, at small sizes."""
    return apart(tables, every_receiver(small=True))


def main() -> None:
    """Count the links on the command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.operations", description=__doc__)
    parser.add_argument("links", nargs="+", help="the words of a link, in quotes")
    parser.add_argument("--frames", type=int, default=FRAMES)
    parser.add_argument("--alone", type=int, help="try only this many of the frames singly")
    options = parser.parse_args()
    for table in tables(options.links, options.frames, options.alone):
        print_table(table)


if __name__ == "__main__":
    main()
