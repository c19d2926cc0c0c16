"""Frames a second on two cores against one. This is wall time, so it needs an idle machine."""

import time

from benchmarks.links import built
from diffura.analysis.table import Row, Table
from diffura.evaluation.counting import Simulation
from diffura.evaluation.loop import Budget, Runner
from diffura.evaluation.workers import Workers

FRAMES = {
    "skp": 30,
    "tanner": 600,
    "cw_gabor": 1200,
    "cw_gabor_sourced": 400,
    "cs_ldpc": 40,
    "ccs": 20,
    "odma_polar": 200,
    "odma": 30,
}


def _rate(simulation: Simulation, frames: int, batch_size: int, workers: int) -> float:
    """Frames a second through the evaluation loop, with the start of its workers."""
    start = time.perf_counter()
    with Workers(workers) as pool:
        Runner(pool, batch_size).run(simulation, Budget(frames))
    return frames / (time.perf_counter() - start)


def measure() -> list[Table]:
    """The paper's receivers."""
    rates = []
    for scheme, frames in FRAMES.items():
        link, setup = built(f"scheme={scheme}")
        simulation = Simulation(link, setup.ebn0s_db()[0])
        simulation.run([0])  # loads the compiled kernels
        one, two = (_rate(simulation, frames, setup.config.batch_size, count) for count in (1, 2))
        row: Row = {"scheme": scheme, "frames": frames, "one core": one, "two cores": two}
        rates.append(row | {"two / one": two / one})
    return [Table("Frames a second", rates)]
