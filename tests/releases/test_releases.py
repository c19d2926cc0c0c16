"""What each release offered still works, and what it stored still opens."""

import json
import shutil

import pytest

import diffura
from diffura.configuration.composing import options
from diffura.parameters import learnables
from tests.releases.record import HERE, config_keys, fingerprint, public_names

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")


@pytest.fixture(params=sorted(path.parent.name for path in HERE.glob("*/record.json")))
def release(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / request.param)


@pytest.fixture
def record(release):
    return json.loads((release / "record.json").read_text())


def test_this_version_has_a_record():
    assert (HERE / diffura.__version__ / "record.json").exists()


def test_names_keep_their_arguments_in_order(record):
    now = public_names()
    for name, arguments in record["names"].items():
        assert now[name][: len(arguments)] == arguments, name


def test_config_keys_and_experiments_remain(record):
    assert set(record["experiments"]) <= set(options("experiment"))
    for words, keys in record["keys"].items():
        assert set(keys) <= config_keys(words), words


def test_messages_keep_their_waveforms(record):
    for scheme, sums in record["fingerprints"].items():
        assert fingerprint(scheme) == pytest.approx(sums, abs=1e-3), scheme


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("run", "table"), [("evaluate", "results.csv"), ("required", "required_ebn0.csv")]
)
def test_stored_results_give_the_same_table(release, run, table, read_rows):
    path = release / run / table
    stored = read_rows(path)
    path.unlink()
    diffura.run("task=plot", "plot.references=false", f"out={path.parent}")
    assert stored
    for old, new in zip(stored, read_rows(path), strict=True):
        assert old.items() <= new.items()


@pytest.mark.usefixtures("no_plots")
def test_a_stored_point_is_extended(release, record, read_rows):
    out = release / "evaluate"
    diffura.run(*record["runs"]["evaluate"].split(), "frames=8", f"out={out}")
    assert [row["frames"] for row in read_rows(out / "results.csv")] == ["8"]


def test_stored_weights_load(release, record):
    parts = learnables(diffura.build(f"weights={release / 'train/weights.safetensors'}"))
    for name, value in record["constants"].items():
        assert parts[name].value().tolist() == pytest.approx(value)


@pytest.mark.usefixtures("no_plots")
def test_a_stored_training_run_resumes(release, record, read_rows):
    out = release / "train"
    before = read_rows(out / "log.csv")
    diffura.run(*record["runs"]["train"].split(), "train.steps=3", f"out={out}")
    assert read_rows(out / "log.csv")[:-1] == before
