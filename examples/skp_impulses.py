"""What each learned part gives SKP on channel=impulsive, beside a blanker set by hand.

    python examples/skp_impulses.py ebn0_db=-2.2 frames=50
    python examples/skp_impulses.py scheme=cw_gabor ebn0_db=4 frames=1000

The words are those of the command line. Another scheme gets only `learned` and the blanker.
All rows decode the same frames.
"""

import sys
from collections.abc import Iterator

import numpy as np

import diffura
from diffura.analysis import Table
from diffura.analysis.table import Row
from diffura.configuration import Setup
from diffura.evaluation.counting import Simulation
from diffura.evaluation.intervals import RatioSums, paired_difference
from diffura.evaluation.tables import print_table
from diffura.learning.tuning import seconds_a_frame
from diffura.schemes import Link
from diffura.schemes.skp import SKPReceiver

#: Passes up to 12 times the typical power, and nothing from 20 times on.
BLANKER = [1.0] * 7 + [0.0] * 5


def links(words: list[str]) -> Iterator[tuple[str, Link]]:
    """The learned receiver, then with one part after another taken out, and the blanker."""
    link = diffura.build(*words, "receiver=learned")
    yield "learned", link
    if isinstance(link.receiver, SKPReceiver):
        link.receiver.sighting_weight = None
        yield "without the sightings' weights", link
        link.receiver.amp.response = None
        yield "also without the response", link
    link = diffura.build(*words, "receiver.front_end=true")
    link.receiver.front_end.curve.assign(BLANKER)
    link.receiver.front_end.noise.assign(0.52)
    yield "paper, behind a blanker", link


def compare(words: list[str]) -> Table:
    """Misses plus false alarms, and their paired difference from the learned receiver's."""
    setup, errors = Setup.from_words(words), []
    rows: list[Row] = []
    for name, link in links(words):
        simulation = Simulation(link, setup.ebn0s_db()[0], setup.config.seed)
        counts = [simulation.count([index]) for index in range(setup.config.frames)]
        errors.append(np.array([each.errors()[0] for each in counts]))
        sums = RatioSums()
        sums.add(errors[-1].tolist(), [link.users] * len(counts))
        row: Row = {"receiver": name}
        for column, estimate in (
            ("total_error", sums.estimate(error_rate=True)),
            ("minus_learned", paired_difference(errors[-1] / link.users, errors[0] / link.users)),
        ):
            row |= zip((column, f"{column}_low", f"{column}_high"), estimate, strict=True)
        rows.append(row | {"seconds_a_frame": seconds_a_frame(counts)})
    return Table(" ".join(words), rows)


if __name__ == "__main__":
    try:
        print_table(compare(["scheme=skp", "channel=impulsive", *sys.argv[1:]]))
    except diffura.DiffuraError as error:
        sys.exit(f"error: {error}")
