"""Receivers that were trained to be quick, against the tuned rival and the hand-set default."""

import numpy as np

from benchmarks.links import built
from benchmarks.timing import paired_ratio
from diffura.analysis.table import Row, Table
from diffura.evaluation.counting import Simulation
from diffura.evaluation.intervals import Estimate, RatioSums, paired_difference

SEED = 2412  #: nothing was trained or tuned on its frames
#: The winners of `experiment=odma_quick_rival` and `experiment=skp_quick_rival`.
ODMA_RIVAL = "receiver.patience=1 receiver.pool=1.0 receiver.damping=1.0"
_SKP_SAVINGS = (
    "receiver=enhanced receiver.steps=30 receiver.refiner.steps=2 receiver.search.patience=4 "
    "receiver.search.rival_codewords=3"
)


def _pursuing(**constants: float) -> str:
    return " ".join([_SKP_SAVINGS, *(f"receiver.pursuit.{k}={v}" for k, v in constants.items())])


SKP_RIVAL = _pursuing(
    steps=4,
    births=0.2079,
    symbol_damping=0.7995,
    code_gain=1.291,
    symbol_gain=0.9823,
    symbol_onsager=0.5285,
    same_user=0.4386,
    checked_share=0.1822,
)
#: The trained constants that moved most, set by hand, without the learned function.
SKP_COPIED = _pursuing(
    symbol_gain=0.95, symbol_damping=0.74, same_user=0.47, symbol_onsager=0.47, row_onsager=0.86,
    code_gain=1.35, jitter=2.7, presence_temperature=1.24, births=0.28, proposals=3.7,
    checked_share=0.15,
)  # fmt: skip
#: The point, its frames, and the receivers, of which the trained one comes first.
CASES = {
    "odma": (
        "scheme=odma users=200 ebn0_db=1.0",
        60,
        {"quick": "receiver=quick", "rival": ODMA_RIVAL, "paper": ""},
    ),
    "skp": (
        "scheme=skp users=200 ebn0_db=2.25",
        20,
        {
            "quick": "receiver=quick",
            "rival": SKP_RIVAL,
            "copied": SKP_COPIED,
            "enhanced": "receiver=enhanced",
        },
    ),
}


def _text(estimate: Estimate) -> str:
    return "{:.4f} [{:.4f}, {:.4f}]".format(*estimate)


def race(point: str, frames: int, receivers: dict[str, str]) -> Table:
    """The receivers take each frame in turn, so that a busy machine slows them alike."""
    links = [built(f"{point} {words}") for words in receivers.values()]
    runs = [Simulation(link, setup.ebn0s_db()[0], SEED) for link, setup in links]
    for run in runs:  # loads the kernels
        Simulation(run.link, run.ebn0_db, stream="validate").count([0])
    counts = [[run.count([index]) for run in runs] for index in range(frames)]
    missed, false = (
        np.array([[each.metrics[name][0][0] for each in frame] for frame in counts]).T
        for name in ("pupe", "false_per_user")
    )
    seconds = np.array([[each.seconds for each in frame] for frame in counts]).T
    users, rows = runs[0].link.users, list[Row]()
    for place, name in enumerate(receivers):
        sums = RatioSums()
        sums.add(missed[place].tolist(), [users] * frames)
        gap = paired_difference((missed[0] / users).tolist(), (missed[place] / users).tolist())
        rows.append(
            {
                "receiver": name,
                "PUPE": _text(sums.estimate(error_rate=True)),
                "false a user": false[place].mean() / users,
                "s a frame": seconds[place].mean(),
                "trained less this PUPE": _text(gap),
                "trained over this time": paired_ratio(seconds[place], seconds[0]),
            }
        )
    return Table(f"{point}, {frames} frames", rows)


def measure() -> list[Table]:
    """A table for each scheme."""
    return [race(*case) for case in CASES.values()]
