"""What each release offered still works, and what it stored still opens."""

import json
import shutil

import numpy as np
import pytest
from hydra.utils import get_object

import diffura
from diffura.configuration.composing import options
from diffura.io import read_messages
from diffura.parameters import learnables
from tests.releases.record import (
    HERE,
    command_flags,
    config_keys,
    design_fingerprint,
    fingerprint,
    public_names,
    run,
    stored_columns,
)

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
RECORDS = {path.parent.name: json.loads(path.read_text()) for path in HERE.glob("*/record.json")}


def recorded(part):
    """This part of each record that has it. One test takes them all, and so works only once."""
    return [record[part] for record in RECORDS.values() if part in record]


def releases_with(name):
    """Run a test on a copy of each release that stored this run."""
    versions = sorted(version for version, record in RECORDS.items() if name in record["runs"])
    return pytest.mark.parametrize("release", versions, indirect=True)


@pytest.fixture
def release(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / request.param)


@pytest.fixture
def record(release):
    return RECORDS[release.name]


def test_this_version_has_a_record():
    assert (HERE / diffura.__version__ / "record.json").exists()


def test_names_keep_their_arguments_in_order():
    for names in recorded("names"):
        for name, arguments in names.items():
            assert public_names()[name][: len(arguments)] == arguments, name
    for targets in recorded("targets"):
        assert all(callable(get_object(target)) for target in targets)


def test_config_keys_and_experiments_remain():
    for experiments in recorded("experiments"):
        assert set(experiments) <= set(options("experiment"))
    for keys in recorded("keys"):
        for words, own in keys.items():
            assert set(own) <= config_keys(words), words


def test_flags_remain():
    now = command_flags()
    for flags in recorded("flags"):
        for name, (values, choices) in flags.items():
            assert now[name][0] == values and set(choices) <= set(now[name][1]), name


def test_shipped_results_keep_their_names_and_columns():
    now = stored_columns()
    for stored in recorded("stored"):
        for name, columns in stored.items():
            assert set(columns) <= set(now[name]), name


def test_messages_keep_their_waveforms():
    for fingerprints in recorded("fingerprints"):
        for scheme, sums in fingerprints.items():
            assert fingerprint(scheme) == pytest.approx(sums, abs=1e-3), scheme


def test_designs_keep_their_waveforms():
    for designs in recorded("designs"):
        for words, loads in designs.items():
            for users, sums in loads:
                found = design_fingerprint(words, users)
                assert found == pytest.approx(sums, abs=1e-2), f"{words} users={users}"


@releases_with("required")
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("name", "table"), [("evaluate", "results.csv"), ("required", "required_ebn0.csv")]
)
def test_stored_results_give_the_same_table(release, name, table, read_rows):
    path = release / name / table
    stored = read_rows(path)
    path.unlink()
    diffura.run("task=plot", "plot.references=false", f"out={path.parent}")
    assert stored
    for old, new in zip(stored, read_rows(path), strict=True):
        assert old.items() <= new.items()


@releases_with("evaluate")
@pytest.mark.usefixtures("no_plots")
def test_a_stored_point_is_extended(release, record, read_rows):
    out = release / "evaluate"
    diffura.run(*record["runs"]["evaluate"].split(), "frames=8", f"out={out}")
    assert [row["frames"] for row in read_rows(out / "results.csv")] == ["8"]


@releases_with("train")
def test_stored_weights_load(release, record):
    parts = learnables(diffura.build(f"weights={release / 'train/weights.safetensors'}"))
    for name, value in record["constants"].items():
        assert parts[name].value().tolist() == pytest.approx(value)


@releases_with("train")
@pytest.mark.usefixtures("no_plots")
def test_a_stored_training_run_resumes(release, record, read_rows):
    out = release / "train"
    before = read_rows(out / "log.csv")
    diffura.run(*record["runs"]["train"].split(), "train.steps=3", f"out={out}")
    assert read_rows(out / "log.csv")[:-1] == before


@releases_with("tune")
def test_a_stored_search_resumes(release, record, read_rows):
    out = release / "tune"
    (first,) = read_rows(out / "trials.csv")
    run(record["runs"]["tune"], release, "tune.trials=2", f"out={out}")
    assert first.items() <= read_rows(out / "trials.csv")[0].items()


def assert_same_arrays(stored, now):
    with np.load(stored) as old, np.load(now) as new:
        for name in set(old) - {"version", "listed_bits"}:
            np.testing.assert_allclose(new[name], old[name], rtol=1e-2, atol=1e-4, err_msg=name)


@releases_with("replay")
def test_a_replayed_frame_is_the_same_frame(release, record, tmp_path):
    run(record["runs"]["replay"], release, f"out={tmp_path}")
    assert_same_arrays(release / "replay/frame_0.npz", tmp_path / "frame_0.npz")


@releases_with("decode")
def test_stored_signals_decode_to_the_stored_messages(release, record, tmp_path):
    with np.load(release / "replay/frame_0.npz") as frame:
        sent, gains = frame["sent_bits"][0], frame["gains"][0]
    messages = read_messages(release / "decode/decoded.txt", sent.shape[1])[0].tolist()
    assert messages == sorted(sent.tolist())
    run(record["runs"]["decode"], release, f"out={tmp_path}")
    assert_same_arrays(release / "decode/decoded.npz", tmp_path / "decoded.npz")
    np.save(tmp_path / "y.npy", np.load(release / "transmit/waveform.npy")[0].T @ gains)
    given = (f"input={tmp_path / 'y.npy'}", "ebn0_db=25", "task.gain=1")
    run(record["runs"]["decode"], release, *given, f"out={tmp_path}")
    assert read_messages(tmp_path / "decoded.txt", sent.shape[1])[0].tolist() == messages


@releases_with("transmit")
def test_stored_messages_are_sent_as_they_were(release, record, tmp_path):
    stored = np.load(release / "transmit/waveform.npy")
    for file in ("decoded.txt", "decoded.npz"):
        source = f"input={release / 'decode' / file}"
        run(record["runs"]["transmit"], release, source, f"out={tmp_path}")
        # The two files list the messages in different orders.
        assert np.load(tmp_path / "waveform.npy").sum(1) == pytest.approx(stored.sum(1), abs=1e-5)
