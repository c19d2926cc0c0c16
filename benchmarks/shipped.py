"""Each shipped weights file against the same receiver without it, on every channel that loads it.

The grid runs from 1 user to twice the trained load, and up to 40 dB. It includes the corners of the
file's range in `diffura/weights/ranges.csv`. The exit status is 1 if the file does harm anywhere.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from diffura import seeding
from diffura.analysis.table import Row, Table
from diffura.channels import Cell
from diffura.configuration import Setup, build_link
from diffura.configuration.adopting import pretrained_name
from diffura.configuration.composing import options
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation.counting import Simulation
from diffura.evaluation.intervals import paired_difference
from diffura.evaluation.tables import print_table
from diffura.evaluation.tally import estimate_columns
from diffura.evaluation.workers import one_thread
from diffura.parameters.fallback import fallback_of

MOST_EBN0_DB = 40
#: Scheme -> the most frames at a point with `--effort 1`. Many users get fewer, and at least 2.
FRAMES = {"cw_gabor": 10, "cw_gabor_sourced": 10, "tanner": 5, "cs_ldpc": 4}
MESSAGES = 60  #: that a point aims at with `--effort 1`


def loading_setups(only: str, folder: Path) -> Iterator[tuple[str, Setup]]:
    """Each scheme, receiver and channel that loads a file, if its overrides contain `only`."""
    for scheme in options("scheme"):
        for receiver in options(f"receiver/{scheme}"):
            chosen = [f"scheme={scheme}", f"receiver={receiver}"]
            usual = Setup.from_words(chosen)
            for channel in options("channel") if usual.config.receiver.get("pretrained") else ():
                words = [*chosen, f"channel={channel}"]
                if only not in (label := " ".join(words)):
                    continue
                if channel == "file":
                    words.append(f"channel.path={_gains(folder, usual.config.channel.antennas)}")
                try:
                    if (setup := Setup.from_words(words)).weights is not None:
                        build_link(setup, setup.user_counts()[0])
                        yield label, setup
                except DiffuraError:  # the scheme does not take this channel
                    continue


def _gains(folder: Path, antennas: int) -> Path:
    """A file of gains that no weights were trained on: correlated, and more deeply shadowed."""
    cell = Cell(max(antennas, 4), shadowing_db=8.0, angular_spread_deg=30.0)
    np.save(path := folder / f"{antennas}.npy", cell.draw_gains(4000, seeding.generator("gains")))
    return path


def grid(setup: Setup) -> tuple[list[int], list[float]]:
    """The user counts and the Eb/N0 values."""
    assert setup.weights is not None
    trained = setup.weights.trained_for
    fallback = fallback_of(build_link(setup, setup.user_counts()[0]).receiver)
    ranges, load = fallback.ranges if fallback else [], max(trained.users)
    users = {1, load, 2 * load} | {int(end) for each in ranges for end in each[:2]}
    levels = {min(trained.ebn0_db), MOST_EBN0_DB} if not ranges else {MOST_EBN0_DB}
    levels |= {min(end, MOST_EBN0_DB) for each in ranges for end in each[2:]}
    if len(levels) < 3:
        levels.add(max(trained.ebn0_db))
    return sorted(users), sorted(levels)


def compare(setup: Setup, users: int, ebn0_db: float, frames: int, seed: int) -> Row:
    """The errors with and without the file, on the same frames.

    The verdict is "WORSE" if the excess is over twice the deviation of independent errors. Errors
    come in clusters, so this errs towards an alarm: run such a point again with more frames.
    """
    setups = setup, setup.with_words("receiver.pretrained=null")
    runs = [Simulation(build_link(each, users), ebn0_db, seed) for each in setups]
    row: Row = {"users": users, "ebn0_db": ebn0_db, "falls back": "yes" * runs[0].falls_back}
    row["verdict"] = ""
    if runs[0].falls_back and setups[0].link_settings() == setups[1].link_settings():
        return row | {"verdict": "the same receiver"}
    errors = np.array([[run.count([n]).errors()[0] for n in range(frames)] for run in runs])
    loaded, plain = errors.sum(1).tolist()
    margin = 2 * math.sqrt(loaded + plain)
    row |= {"frames": frames, "errors with": round(loaded), "without": round(plain)}
    row |= estimate_columns("difference a user", paired_difference(*errors / users))
    verdict = "WORSE" if loaded > plain + margin else "better" if loaded < plain - margin else ""
    return row | {"verdict": verdict}


def sweep(setup: Setup, effort: float, seed: int) -> Iterator[Row]:
    """A row for each point of the grid at which the scheme can be built."""
    loads, levels = grid(setup)
    for users in loads:
        usual = min(FRAMES.get(str(setup.choices["scheme"]), 2), MESSAGES / users)
        frames = max(2, round(effort * max(usual, 2)))
        try:
            yield from [compare(setup, users, level, frames, seed) for level in levels]
        except DiffuraError:  # such as more users than are configured
            continue


def main() -> None:
    """Print a table for each scheme, receiver and channel."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shipped", description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="such as 'scheme=skp receiver=learned'")
    parser.add_argument("--effort", type=float, default=1, help="a factor on the frames")
    parser.add_argument("--seed", type=int, default=2024)
    given, verdicts = parser.parse_args(), []
    warnings.simplefilter("ignore", DiffuraWarning)
    with one_thread(), TemporaryDirectory() as folder:
        for label, setup in loading_setups(given.only, Path(folder)):
            rows = list(sweep(setup, given.effort, given.seed))
            name = pretrained_name(setup.config, setup.choices["channel"])
            print_table(Table(f"{label}: {name} (paired 95% intervals)", rows))
            verdicts += [row["verdict"] for row in rows]
    if not verdicts:
        parser.error(f"no link with '{given.only}' loads shipped weights")
    print(f"\n{len(verdicts)} points: {verdicts.count('better')} better, ", end="")
    print(f"{verdicts.count('WORSE')} worse")
    sys.exit("WORSE" in verdicts)


if __name__ == "__main__":
    main()
