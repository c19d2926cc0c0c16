import pytest

import diffura
from diffura.configuration import Setup, build_link
from diffura.configuration.composing import options
from diffura.evaluation.reporting import reporting
from diffura.tasks.usage import check_task

SMALL = "users=2 frames=1 workers=1 progress=false plot.references=false"
SMALL_TRAINING = (
    "train.users=2 train.ebn0_db=10 train.steps=1 train.frames=1 train.validation_frames=1"
)
SMALL_TASK = {
    "evaluate": "ebn0_db=16",
    "required_ebn0": "ebn0_db=16 task.step_db=4 task.span_db=4",
    "train": SMALL_TRAINING,
    "ablate": f"{SMALL_TRAINING} ebn0_db=10 ablate.tuning_frames=1 ablate.groups=null "
    "ablate.depths=[]",
    "analyse": "",
    "tune": "ebn0_db=16 tune.trials=2 tune.frames=1 tune.as_fast_as=null tune.seconds_a_frame=null",
}
#: What makes the analyses quick, where an experiment has them.
SMALL_ANALYSIS = {"frames": 1, "rows": 67, "generations": 1, "trials": 1, "steps": 1}
SMALL_EXPERIMENT = {"cs_ldpc_fig5": ["scheme.preamble_bits=6", "channel.antennas=2"]}


@pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("name", options("experiment"))
def test_every_curve_builds_and_the_first_and_last_run(name, tmp_path, monkeypatch, read_rows):
    setup = Setup.from_words([f"experiment={name}"])
    with reporting() as report:
        check_task(setup)
        assert report.notices == []  # it sets nothing that its task ignores
    words = [f"experiment={name}", *SMALL.split(), *SMALL_TASK[setup.choices["task"]].split()]
    for analysis, node in (
        setup.plain("analyses").items() if setup.choices["task"] == "analyse" else ()
    ):
        small = [(k, v) for k, v in SMALL_ANALYSIS.items() if k in (node or ())]
        words += [f"analyses.{analysis}.{k}={v}" for k, v in small]
    words += SMALL_EXPERIMENT.get(name, [])
    curves = Setup.curves

    def built_and_thinned(self):
        setups = curves(self)
        for curve in setups:
            build_link(curve, 2)
        return setups[:1] + setups[1:][-1:]

    monkeypatch.setattr(Setup, "curves", built_and_thinned)
    tables = list(diffura.run(*words, f"out={tmp_path}").glob("*.csv"))
    assert tables
    assert all(read_rows(table) for table in tables)
