"""A folder's tables tell the truth about its runs, and no run harms the files of another."""

import pytest

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.tasks.folders import free_stem

pytestmark = pytest.mark.usefixtures("no_plots")
TUNE = ("task=tune", "tune.frames=4", "tune.trials=2")
TRAIN = ("task=train", "train.steps=1", "train.validation_frames=1")
SEARCH = ("task=required_ebn0", "frames=4", "task.step_db=10", "plot.references=false")


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def test_each_curve_of_the_last_run_has_its_row(aloha, tmp_path, read_rows):
    for curves, labels in (("old:[]", ["old"]), ("a:[],b:[]", ["a", "b"]), ("new:[]", ["new"])):
        aloha.run(tmp_path, "frames=2", f"+curves={{{curves}}}")
        assert [row["label"] for row in read_rows(tmp_path / "results.csv")] == labels


def test_each_curve_has_its_required_ebn0(aloha, tmp_path, read_rows):
    aloha.run(tmp_path, *SEARCH, "+curves={a:[],b:[]}")
    aloha.run(tmp_path, *SEARCH, "+curves={c:['backend=torch']}")
    assert [row["label"] for row in read_rows(tmp_path / "required_ebn0.csv")] == ["a", "b", "c"]


def test_a_rerun_mends_cut_records(aloha, tmp_path, read_rows):
    def tables():
        rows = read_rows(tmp_path / "results.csv") + read_rows(tmp_path / "required_ebn0.csv")
        return [row | {"seconds": None} for row in rows]

    aloha.run(tmp_path, *SEARCH, "users=1,2")
    whole = tables()
    for path in [*tmp_path.rglob("*.json"), *tmp_path.glob("*.csv")]:
        cut(path)
    for path in tmp_path.rglob("*.jsonl"):
        path.write_bytes(path.read_bytes()[:-5])
    aloha.run(tmp_path, *SEARCH, "users=1,2")
    assert tables() == whole


def test_a_cut_record_of_another_point_is_named(aloha, tmp_path, read_rows):
    cut(next(aloha.run(tmp_path, "frames=2").rglob("point.json")))
    with pytest.warns(DiffuraWarning, match="point.json is damaged; run its command again"):
        aloha.run(tmp_path, "frames=2", "seed=1")
    assert [row["seed"] for row in read_rows(tmp_path / "results.csv")] == ["1"]


@pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
def test_a_rerun_mends_a_search_and_no_other_search_replaces_it(aloha, tmp_path, read_rows):
    weights = aloha.run(tmp_path, *TUNE) / "weights.safetensors"
    whole = weights.read_bytes()
    for name in ("tune.json", "trials.csv", "weights.safetensors"):
        cut(tmp_path / name)
        aloha.run(tmp_path, *TUNE)
        assert (weights.read_bytes(), len(read_rows(tmp_path / "trials.csv"))) == (whole, 2)
    (tmp_path / "tune.json").unlink()
    with pytest.raises(DiffuraError, match="other settings"):
        aloha.run(tmp_path, *TUNE, "seed=1")
    aloha.run(tmp_path, *TUNE)
    aloha.run(tmp_path, f"weights={weights}", "frames=1")
    assert [row["receiver"] for row in read_rows(tmp_path / "results.csv")] == ["tuned"]


@pytest.mark.parametrize(("first", "second"), [(TUNE, TRAIN), (TRAIN, TUNE)])
def test_training_and_tuning_keep_out_of_each_other_s_folder(aloha, tmp_path, first, second):
    aloha.run(tmp_path, *first)
    for _ in ("finished", "interrupted before it wrote weights"):
        with pytest.raises(DiffuraError, match=f"holds a run of {first[0]}"):
            aloha.run(tmp_path, *second)
        (tmp_path / "weights.safetensors").unlink(missing_ok=True)


def test_an_analysis_takes_no_name_that_is_in_use():
    names = [free_stem(name, {"mine"}) for name in ("Results", "values_2", "tanner_fig6", "Mine")]
    assert names == ["analysis_Results", "analysis_values_2", "analysis_tanner_fig6", "Mine-2"]
