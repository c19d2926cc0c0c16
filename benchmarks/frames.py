"""Whole frames at each scheme's default point: the tuned path against plain torch."""

from dataclasses import replace
from functools import partial

from benchmarks.links import built
from benchmarks.timing import Comparison, seconds
from diffura.evaluation.counting import Simulation

#: Scheme -> the frames that both paths decode.
FRAMES = {
    "skp": 2,
    "tanner": 10,
    "cw_gabor": 20,
    "cw_gabor_sourced": 20,
    "cs_ldpc": 1,
    "ccs": 1,
    "odma_polar": 2,
    "odma": 1,
}


def measure() -> list[Comparison]:
    """The paper's receivers. Both paths decode the same frames."""
    comparisons = []
    for scheme, frames in FRAMES.items():
        link, setup = built(f"scheme={scheme}")
        tuned = Simulation(link, setup.ebn0s_db()[0])
        first_call = seconds(partial(tuned.run, [0]))
        plain_time, tuned_time = (
            seconds(partial(path.run, range(frames))) / frames
            for path in (replace(tuned, backend="torch"), tuned)
        )
        comparisons.append(
            Comparison(f"{scheme} frame", "plain torch", plain_time, tuned_time, first_call)
        )
    return comparisons
