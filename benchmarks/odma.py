"""An ODMA frame of 200 users against an SKP frame of 50, and the memory of the former."""

from functools import partial

from benchmarks.links import built
from benchmarks.timing import Comparison, alone, seconds
from diffura.analysis.table import Table
from diffura.evaluation.counting import Simulation

FRAMES = 12
ODMA = "scheme=odma users=200 ebn0_db=1.0"
SKP = "scheme=skp receiver=paper users=50"


def _simulation(words: str) -> Simulation:
    link, setup = built(words)
    return Simulation(link, setup.ebn0s_db()[0])


def _two_frames(words: str) -> float:
    return seconds(partial(_simulation(words).run, range(2)))


def measure() -> list[Comparison | Table]:
    """The two take their frames in turn."""
    peak = alone(_two_frames, ODMA)[1]
    both = [_simulation(SKP), _simulation(ODMA)]
    times = [[seconds(partial(each.run, [index])) for each in both] for index in range(FRAMES + 1)]
    skp, odma = (sum(column) / FRAMES for column in zip(*times[1:], strict=True))
    return [
        Comparison("ODMA frame, 200 users", "SKP frame, 50 users", skp, odma, times[0][1]),
        Table("Memory", [{"what": "a process that decodes 200 users", "peak MB": peak}]),
    ]
