"""Whole frames at each scheme's default point: tuned against plain torch, two cores against one."""

import time
from dataclasses import replace
from functools import partial

from benchmarks.timing import Comparison, seconds
from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.evaluation.counting import Simulation
from diffura.evaluation.loop import Budget, Runner
from diffura.evaluation.workers import Workers

#: Scheme -> the frames that both paths decode, and the frames of the runs with workers.
FRAMES = {
    "skp": (2, 30),
    "tanner": (10, 600),
    "cw_gabor": (20, 1200),
    "cw_gabor_sourced": (20, 400),
    "cs_ldpc": (1, 40),
    "ccs": (1, 20),
    "odma_polar": (2, 200),
    "odma": (1, 30),
}


def _rate(simulation: Simulation, frames: int, batch_size: int, workers: int) -> float:
    """Frames a second of wall time through the evaluation loop, with the start of its workers."""
    start = time.perf_counter()
    with Workers(workers) as pool:
        Runner(pool, batch_size).run(simulation, Budget(frames))
    return frames / (time.perf_counter() - start)


def measure() -> list[Comparison | Table]:
    """The paper's receivers. Both paths decode the same frames."""
    comparisons, rates = [], []
    for scheme, (few, many) in FRAMES.items():
        setup = Setup.from_words([f"scheme={scheme}"])
        tuned = Simulation(build_link(setup, setup.config.users), setup.config.ebn0_db)
        first_call = seconds(partial(tuned.run, [0]))
        plain_time, tuned_time = (
            seconds(partial(path.run, range(few))) / few
            for path in (replace(tuned, backend="torch"), tuned)
        )
        comparisons.append(
            Comparison(f"{scheme} frame", "plain torch", plain_time, tuned_time, first_call)
        )
        one, two = (_rate(tuned, many, setup.config.batch_size, workers) for workers in (1, 2))
        row: Row = {"scheme": scheme, "frames": many, "one core": one, "two cores": two}
        rates.append(row | {"two / one": two / one})
    return [*comparisons, Table("Frames a second", rates)]
