"""Paired errors of receivers at different Eb/N0, which show whether one saves so many dB.

    python examples/saved_db.py "scheme=cs_ldpc receiver=enhanced" --frames 10 \\
        --at -8 receiver.steps=4 --at -8.5 receiver.steps=15

All decode the same messages, gains and noise, and only the noise's scale differs. They take turns
on one thread, so their times compare too.
"""

import argparse
import shlex
import time
from dataclasses import replace

import diffura
from diffura.analysis.table import Table
from diffura.conventions import noise_variance
from diffura.evaluation.counting import error_counts
from diffura.evaluation.intervals import RatioSums, paired_difference
from diffura.evaluation.tables import print_table
from diffura.evaluation.workers import one_thread
from diffura.schemes import Frames, Link


def decode(link: Link, frames: Frames, ebn0_db: float) -> tuple[float, float]:
    """The misses plus false alarms of one frame with its noise rescaled, and the CPU time."""
    n0, signal = noise_variance(ebn0_db), link.signals(frames.bits, frames.gains, frames.senders)
    frames = replace(frames, y=signal + (frames.y - signal) * (n0 / frames.n0) ** 0.5, n0=n0)
    start = time.process_time()
    decoded = link.receive(frames)
    seconds = time.process_time() - start
    return error_counts(frames, decoded)["total_error"][0][0], seconds


def compare(links: list[Link], ebn0s_db: list[float], frames: int, seed: int) -> Table:
    """A row for each link. The differences are from the first."""
    first, points, rows = links[0], list(zip(links, ebn0s_db, strict=True)), []
    for link in links:  # which loads the kernels
        link.receive(first.simulate(ebn0s_db[0] + 1, [0], seed))
    drawn = (first.simulate(ebn0s_db[0], [index], seed) for index in range(frames))
    results = [[decode(link, frame, ebn0_db) for link, ebn0_db in points] for frame in drawn]
    rates = [[each[i][0] / first.users for each in results] for i in range(len(links))]
    for i, ebn0_db in enumerate(ebn0s_db):
        sums = RatioSums()
        sums.add([each[i][0] for each in results], [first.users] * frames)
        estimates = sums.estimate(error_rate=True), paired_difference(rates[i], rates[0])
        errors, more = ("{:.4f} [{:.4f}, {:.4f}]".format(*each) for each in estimates)
        seconds = sum(each[i][1] for each in results) / frames
        rows.append({"ebn0_db": ebn0_db, "errors": errors, "more": more, "seconds": seconds})
    return Table(f"{frames} frames; more is the paired difference from the first row", rows)


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description="Compare receivers on the same frames.")
    parser.add_argument("link", help="the overrides that all share, in quotes")
    parser.add_argument("--at", nargs=2, action="append", required=True, metavar=("DB", "KEYS"))
    parser.add_argument("--frames", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.frames < 1:
        parser.error("--frames must be at least 1")
    try:
        links = [diffura.build(*shlex.split(f"{options.link} {own}")) for _, own in options.at]
        channel = links[0].channel
        if channel.carrier_offset or channel.adc_bits or links[0].uses_feedback or links[0].poisson:
            parser.error("a carrier offset, an ADC, feedback and a Poisson load are not supported")
        with one_thread():
            levels = [float(level) for level, _ in options.at]
            print_table(compare(links, levels, options.frames, options.seed))
    except (diffura.DiffuraError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
