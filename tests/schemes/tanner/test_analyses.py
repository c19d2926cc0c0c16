import csv

import pytest
import torch

import diffura
from diffura import DiffuraError
from diffura.parameters.weights import TrainedFor, Weights
from diffura.schemes.tanner.design import analyses


@pytest.fixture(scope="module")
def link():
    return diffura.build("scheme=tanner")


def test_table_one(link):
    rows = analyses.thresholds(link).rows
    found = [(row["regular"], row["regular_degree"], row["irregular"]) for row in rows]
    assert found == [(0.81, 3, 0.87), (1.67, 2, 1.77), (2.57, 2, 2.59)]


def test_the_edges_left_of_figure_three():
    rows = analyses.evolution(diffura.build("scheme=tanner", "scheme.degrees=2")).rows
    last = {row["curve"]: row["edges_left"] for row in rows}
    assert last["decoder 2, r = 1.67"] < 1e-5
    assert last["decoder 2, r = 1.68"] == pytest.approx(0.58, abs=0.01)


def test_the_single_ton_chances_of_figure_two(link):
    assert min(row["gamma"] for row in analyses.singletons(link, [2], [80]).rows[:-1]) > 0.94
    assert analyses.singletons(link, [3], [80]).rows[0]["gamma"] < 0.5


def test_the_detector_curves_agree_with_simulated_slots(link):
    alone = diffura.build("scheme=tanner", "users=1", "scheme.slots=3")
    frames = alone.simulate(16.08 - 5, range(400))
    statistic = 2 * frames.y[:, :71].abs().square().sum((1, 2)) / frames.n0
    for row in analyses.detector(link, [-5]).rows:
        below = torch.mean((statistic <= row["tau"]).float()).item()
        assert row["false_alarm_faded"] == pytest.approx(below, abs=0.07)
        if 1000 <= row["tau"] <= 2000:
            assert row["detection"] > 0.999 and row["false_alarm"] < 0.001


def test_at_a_low_load_every_case_delivers_all_words(link):
    for table in analyses.throughput(link, 8, 20, 2, 0):
        assert [row["throughput"] for row in table.rows] == pytest.approx([0.2] * 5)


def test_a_cap_on_the_list_can_only_lose_right_words(link):
    table = analyses.throughput(link, 64, 16.08, 3, 0)[-1]
    found = {row["case"]: row["throughput"] for row in table.rows}
    assert found["blind"] < found["uncapped blind"] <= 64 / 40


def throughputs(out, *words):
    """Each table of Fig. 12 at one load: the throughput by case."""
    small = "experiment=tanner_fig12 scheme.slots=10 scheme.message_bits=30 frames=1 ebn0_db=25"
    diffura.run(*small.split(), *words, f"out={out}")
    tables = [csv.DictReader(path.read_text().splitlines()) for path in sorted(out.glob("*.csv"))]
    return [{row["case"].split()[0]: float(row["throughput"]) for row in each} for each in tables]


def test_the_throughput_figures_use_the_receiver_that_was_asked_for(tmp_path):
    (enhanced,) = throughputs(tmp_path / "a", "users=40", "receiver=enhanced")
    assert enhanced["blind"] > 3 and enhanced["ideal"] < 1
    (strict,) = throughputs(tmp_path / "b", "users=4", "receiver.order=2", "receiver.threshold=0.1")
    lost = {"known": 0, "blind": 0, "uncapped": 0}
    assert strict == pytest.approx({"asymptotic": 0.4, "ideal": 0.4} | lost)
    link = diffura.build("scheme=tanner", "receiver.threshold=0.1")
    trained_for = TrainedFor({"scheme": "tanner"}, {}, [4], [25.0], {})
    weights = Weights.of(link, ["receiver.tests.all.threshold"], trained_for)
    weights.save(tmp_path / "strict.safetensors")
    tables = throughputs(tmp_path / "c", "users=4", f"weights={tmp_path}/strict.safetensors")
    assert [(each["known"], each["blind"]) for each in tables] == [(0, 0)] * 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("scheme.degrees=41", "only 40 slots"),
        ("scheme.degrees={2:0.5,3:0.4}", "sum to 1"),
        ("scheme.degree_loss=none", "degree_loss"),
        ("channel=multipath", "flat channel"),
        ("receiver.order=4", "receiver.order"),
        ("receiver.threshold=-1", "receiver.threshold"),
        ("receiver.threshold={zeroton:2}", "must name all"),
        ("receiver.additions.check_pattern=flase", "true or false"),
        ("receiver.additions.refits=-1", "refits"),
        ("receiver=enhanced receiver.search.flips=20", "flips"),
    ],
)
def test_bad_settings_get_one_line(words, message):
    with pytest.raises(DiffuraError, match=message):
        diffura.build("scheme=tanner", *words.split())
