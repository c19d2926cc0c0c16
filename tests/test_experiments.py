"""Every experiment runs, or has stored results that are still its own."""

import re

import pytest

import diffura
from diffura.configuration import Setup, build_link
from diffura.configuration.composing import options
from diffura.evaluation import stored_names
from diffura.evaluation.counting import Simulation
from diffura.evaluation.figures import StoredFigure
from diffura.evaluation.reporting import reporting
from diffura.evaluation.store import key_of
from diffura.tasks.identity import link_identity, revision
from diffura.tasks.usage import check_task
from gallery.__main__ import PICTURES
from gallery.packing import settings_key

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")

SMALL = "users=2 frames=1 workers=1 progress=false plot.references=false"
SMALL_TRAINING = (
    "train.users=2 train.ebn0_db=10 train.steps=1 train.frames=1 train.validation_frames=1"
)
SMALL_TASK = {
    "evaluate": "ebn0_db=16 task.against=null",
    "required_ebn0": "ebn0_db=16 task.step_db=4 task.span_db=4",
    "train": SMALL_TRAINING,
    "ablate": f"{SMALL_TRAINING} ebn0_db=10 ablate.tuning_frames=1 ablate.groups=null "
    "ablate.depths=[]",
    "analyse": "",
    "tune": "ebn0_db=16 tune.trials=2 tune.frames=1 tune.as_fast_as=null tune.seconds_a_frame=null",
}
#: What makes the analyses quick, where an experiment has them.
SMALL_ANALYSIS = {"frames": 1, "rows": 67, "generations": 1, "trials": 1, "steps": 1}
SMALL_EXPERIMENT = {
    "cs_ldpc_fig5": ["scheme.preamble_bits=6", "channel.antennas=2"],
    "cw_gabor_fig3": ["analyses.phase_transition.bases=[2,4]"],
    "skp_quick_learned": ["receiver.pursuit.least_load=0"],
}

_revisions = {}  # of each link that was built
_decoded = set()


def built(curve):
    """Build each link once, decode a frame with each kind of link, and give the revision."""
    key = key_of(link_identity(curve))
    if key not in _revisions:
        link = build_link(curve, 2)
        kind = tuple(
            curve.choices[group] for group in ("scheme", "receiver", "channel", "codebook")
        )
        if curve.choices["task"] in ("evaluate", "required_ebn0") and kind not in _decoded:
            Simulation(link, 16).count([0])
            _decoded.add(kind)
        _revisions[key] = revision(link)
    return _revisions[key]


def assert_current(figure, setup, curves):
    remedy = f"run diffura experiment={figure.experiment}, and python -m gallery pack its folder"
    assert figure.settings == settings_key(setup, curves), remedy
    for number, point in {point["curve"]: point for point in figure.points}.items():
        stored = figure.links[point["link"]]["revision"]
        if stored != built(curves[number]):  # some revisions depend on the load
            assert stored == revision(build_link(curves[number], point["users"])), remedy


def assert_first_frames_replay(figure, curves):
    """At the quickest point with errors, if that is quick. Rounding may turn one frame."""
    points = [point for point in figure.points if sum(map(any, point["first"])) > 2]
    point = min(points, key=lambda point: point["seconds"] / point["frames"], default=None)
    if point and point["seconds"] / point["frames"] < 0.02:
        curve, stored = curves[point["curve"]], point["first"]
        link = build_link(curve, point["users"])
        counts = Simulation(link, point["ebn0_db"], curve.config.seed).count(range(len(stored)))
        found = zip(counts.metrics["pupe"][0], counts.metrics["false_per_user"][0], strict=True)
        assert sum(list(now) != then for now, then in zip(found, stored, strict=True)) <= 1


def run_small(name, setup, tmp_path, monkeypatch):
    words = [f"experiment={name}", *SMALL.split(), *SMALL_TASK[setup.choices["task"]].split()]
    for analysis, node in (
        setup.plain("analyses").items() if setup.choices["task"] == "analyse" else ()
    ):
        small = [(k, v) for k, v in SMALL_ANALYSIS.items() if k in (node or ())]
        words += [f"analyses.{analysis}.{k}={v}" for k, v in small]
    words += SMALL_EXPERIMENT.get(name, [])
    curves = Setup.curves

    def first_and_last(self):
        setups = curves(self)
        return setups[:1] + setups[1:][-1:]

    monkeypatch.setattr(Setup, "curves", first_and_last)
    return list(diffura.run(*words, f"out={tmp_path}").glob("*.csv"))


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("name", options("experiment"))
def test_every_curve_builds_and_runs_or_is_stored(name, tmp_path, monkeypatch, read_rows):
    setup = Setup.from_words([f"experiment={name}"])
    with reporting() as report:
        check_task(setup)
        assert report.notices == []  # it sets nothing that its task ignores
    curves = setup.curves()
    for curve in curves:
        built(curve)
    if name in stored_names():
        assert_current(figure := StoredFigure.load(name), setup, curves)
        if figure.points:
            assert_first_frames_replay(figure, curves)
            return
    tables = run_small(name, setup, tmp_path, monkeypatch)
    assert tables
    assert all(read_rows(table) for table in tables)


@pytest.mark.parametrize("name", stored_names())
def test_a_stored_figure_is_whole_and_has_its_picture(name):
    figure = StoredFigure.load(name)
    assert figure.experiment == name in options("experiment")
    assert figure.tables() and all(table.rows for _, table in figure.tables())
    for point in figure.points:
        row, errors = figure.row(point), point["errors"]
        assert row["frames"] == sum(errors.values()) > 0
        assert row["missed"] + row["false"] == sum(int(k) * n for k, n in errors.items())
        assert row["pupe_low"] <= row["pupe"] <= row["pupe_high"]
    assert 0 < (PICTURES / f"{name}.png").stat().st_size < 100_000


def test_every_figure_and_table_is_stored():
    wanted = r"_(fig|table)\d|_receivers$|^mimo_curve$|^gaussian_benchmark$"
    assert {name for name in options("experiment") if re.search(wanted, name)} <= {*stored_names()}
