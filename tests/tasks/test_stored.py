"""An experiment's way from a folder to a stored figure, under other plots, and through a check."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas
import pytest
from scipy import stats

import diffura
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation import figures, pictures, stored_table
from diffura.evaluation.agreement import plan
from diffura.evaluation.counting import Simulation
from diffura.evaluation.figures import StoredFigure
from gallery.packing import pack
from tests.conftest import Aloha

HEAD = "# @package _global_\ndefaults: [{override /scheme: aloha}, {override /task: %s}]\n"
EXPERIMENTS = {
    "rates": HEAD % "evaluate"
    + """
users: 5
ebn0_db: [2, 8]
frames: 60
task: {against: "few, $"}
curves: {"many, 1": [frames=30], "few, $": [scheme.slot_bits=3]}
""",
    "needs": HEAD % "required_ebn0" + "users: [1, 2]\nframes: 8\ntask: {step_db: 4, target: 0.3}",
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Configs, and the output folder and the stored figure of each experiment."""
    home = tmp_path_factory.mktemp("home")
    shutil.copytree(Aloha.config_dir, home / "conf")
    (home / "conf" / "experiment").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "FOLDER", home / "stored")
        patch.setattr(pictures, "draw", lambda *_: None)
        for name, text in EXPERIMENTS.items():
            (home / "conf" / "experiment" / f"{name}.yaml").write_text(text)
        for name in EXPERIMENTS:
            words = (f"experiment={name}", f"out={home / name}", "workers=1")
            diffura.run_table(*words, config_dir=home / "conf")
            pack(name, home / name, home / "conf").save()
    return home


@pytest.fixture
def run(home, tmp_path, monkeypatch):
    """Runs some words, and gives the table and the first panel of the last plot."""
    monkeypatch.setattr(figures, "FOLDER", shutil.copytree(home / "stored", tmp_path / "stored"))
    drawn = [[None]]
    monkeypatch.setattr(pictures, "draw", lambda _, panels, *__: drawn.append(panels))

    def table_and_panel(*words):
        given = ("workers=1", f"out={tmp_path / 'out'}", *words)
        return diffura.run_table(*given, config_dir=home / "conf"), drawn[-1][0]

    return table_and_panel


def under(panel):
    return {c.label: [row[panel.table.x] for row in c.rows] for c in panel.curves(stored=True)}


@pytest.mark.parametrize(("name", "table"), [("rates", "results"), ("needs", "required_ebn0")])
def test_the_stored_table_is_the_one_that_the_run_gave(run, home, name, table):
    ran = pandas.read_csv(home / name / f"{table}.csv").select_dtypes("number")
    ran = ran.dropna(axis=1, how="all").drop(columns=["format_version", "seconds"], errors="ignore")
    order = ["users", "channel_uses", "frames", ran.columns[1]]
    for stored in (stored_table(name), run("task=plot", f"plot.stored={name}")[0]):
        rows = [each[ran.columns].astype(float).sort_values(order) for each in (stored, ran)]
        np.testing.assert_allclose(*rows, rtol=1e-5)
    assert stored_table(name).attrs["command"] == f"diffura experiment={name}"


def test_curves_are_paired_on_the_frames_that_both_have(run, aloha):
    def misses(*words):
        counts = Simulation(aloha.build("users=5", *words), 8).count(range(30))
        return np.divide(*counts.metrics["pupe"])

    interval = stats.ttest_rel(misses(), misses("scheme.slot_bits=3")).confidence_interval()
    row = stored_table("rates", "paired").iloc[1]
    assert (row.curve, row.against, row.ebn0_db, row.frames) == ("many, 1", "few, $", 8, 30)
    assert (row.pupe_difference_low, row.pupe_difference_high) == pytest.approx(interval)
    assert row.verdict == "better"


def test_packing_never_simulates(home, tmp_path):
    with pytest.raises(DiffuraError, match="has 0 of 30 frames; run diffura experiment=rates"):
        pack("rates", tmp_path, home / "conf")
    assert not list(tmp_path.rglob("*.jsonl"))


@pytest.mark.parametrize(
    ("words", "curves"),
    [
        ("users=5", {"rates: many, 1": [2, 8]}),
        ("users=4", {}),
        ("users=5 plot.references=false", {}),
        ("users=4 plot.references=false plot.stored=rates:FEW", {"rates: few, $": [2, 8]}),
    ],
)
def test_stored_curves_lie_under_a_run(run, words, curves):
    assert under(run("scheme=aloha", "frames=1", *words.split())[1]) == curves


def test_a_search_gets_its_stored_curve_and_the_converse_where_that_holds(run):
    words = "experiment=needs users=1 frames=2 task.span_db=4"
    _, panel = run(*words.split())
    assert under(panel) == {"needs": [1, 2]}
    assert panel.backdrop.curves["converse"][1][0] == pytest.approx(
        diffura.analysis.converse_ebn0_db(1, panel.stored[0]["message_bits"], 0.3)
    )
    assert "converse" not in run(*words.split(), "channel=impulsive")[1].backdrop.curves


def test_a_curve_along_another_axis_is_left_out(run):
    with pytest.warns(DiffuraWarning, match="rates runs along ebn0_db, not users"):
        assert under(run("scheme=aloha", "frames=1", "users=4,5", "plot.stored=rates")[1]) == {}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plot.stored=ratse", "did you mean rates?"),
        ("plot.stored=rates:all", "rates has no curve 'all'; choose from many, 1; few"),
        ("task=required_ebn0 plot.stored=rates", "draw it alone with task=plot"),
        ("experiment=rates task.against=all", "task.against must be one of many"),
        ("task=verify task.seconds=1e-9", "no stored point can get 12 frames"),
    ],
)
def test_bad_input_is_refused_before_any_frame(run, tmp_path, words, message):
    with pytest.raises(DiffuraError, match=message):
        run("scheme=aloha", *words.split())
    assert not (tmp_path / "out").exists()


def test_a_later_format_is_refused(run):
    (figures.FOLDER / "rates.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(DiffuraError, match="format version 2; upgrade"):
        stored_table("rates")


def test_verify_passes_the_stored_rates_and_fails_others(run):
    assert run("task=verify")[0].verdict.tolist() == ["agrees"] * 4
    figure = StoredFigure.load("rates")
    replace(figure, points=[figure.points[0] | {"ebn0_db": 5.0}]).save()
    with pytest.raises(DiffuraError, match="1 of 1 points differ from the stored results"):
        run("task=verify")


def test_a_plan_keeps_to_its_time_and_takes_every_curve_first(run):
    figure = StoredFigure.load("rates")
    figure = replace(figure, points=[p | {"seconds": p["frames"]} for p in figure.points])
    shares = [(each.point["curve"], each.frames) for each in plan([figure], 50)]
    assert shares == [(0, 25), (1, 25)]
