"""Whether trained constants make the MIMO receiver quicker than the best hand-set one."""

import numpy as np
from scipy import stats

import diffura
from benchmarks.release import ROOT
from benchmarks.timing import paired_ratio
from diffura.analysis.table import Table
from diffura.evaluation.counting import Simulation

EBN0_DB, FRAMES, SEED = -13.5, 30, 33
POINT = ["experiment=mimo_learned", "users=100", f"ebn0_db={EBN0_DB}"]
POINT += ["receiver.crowd.focus_users=100"]
SHORT = ["receiver.steps=7", "receiver.detector.steps=4"]
#: The constants are tied, or the last steps would learn to mislead the list search.
TRAINING = (
    "task=train train.words=[] train.parameters=[receiver.*] train.users=100 train.steps=40 "
    f"train.ebn0_db={EBN0_DB} train.learning_rate=0.03 train.keep=last train.validation_frames=1 "
    "train.tied=all"
)
#: It starts from the short receiver, and may take up to the time of the default one.
SEARCH = (
    "task=tune tune.trials=10 tune.frames=8 tune.as_fast_as=[receiver=enhanced] "
    "+tune.space.receiver.steps=[6,15] +tune.space.receiver.detector.steps=[3,10] "
    "+tune.space.step_damping=[0.8,1.0] +tune.space.symbol_weight=[0.9,1.1]"
)


def made(name: str, task: str) -> str:
    """The override that loads what this task makes. A finished run in outputs/ is not repeated."""
    out = ROOT / "outputs" / f"mimo-{name}"
    diffura.run(*POINT, *SHORT, *task.split(), "workers=1", "progress=false", f"out={out}")
    return f"weights={out / 'weights.safetensors'}"


def compare(receivers: dict[str, list[str]]) -> Table:
    """All decode each frame in turn. The first is the one that the others are paired with."""
    links = [diffura.build(*POINT, *words) for words in receivers.values()]
    simulations = [Simulation(link, EBN0_DB, SEED) for link in links]
    simulations[0].count([FRAMES])  # loads the kernels
    counts = [[each.count([frame]) for each in simulations] for frame in range(FRAMES)]
    errors = np.array([[each.errors()[0] for each in frame] for frame in counts]).T / links[0].users
    seconds = np.array([[each.seconds for each in frame] for frame in counts]).T

    def interval(values: np.ndarray) -> str:
        return f"{values.mean():.4f} ± {stats.t.ppf(0.975, FRAMES - 1) * stats.sem(values):.4f}"

    rows = [
        {
            "receiver": name,
            "errors": interval(own),
            "less the first's": interval(own - errors[0]),
            "s a frame": time.mean(),
            "over the first's": paired_ratio(seconds[0], time),
        }
        for name, own, time in zip(receivers, errors, seconds, strict=True)
    ]
    return Table(f"{' '.join(POINT)}: {FRAMES} frames, CPU time, paired 95% intervals", rows)


def measure() -> list[Table]:
    """Train, search, and compare on frames that neither has seen."""
    trained, tuned = made("trained", TRAINING), made("tuned", SEARCH)
    receivers = {"tuned": [tuned], "trained": [trained], "default": []}
    return [compare(receivers)]
