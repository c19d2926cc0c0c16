"""From Python, a task runs quietly and gives its results as a table."""

import numpy
import pandas
import pytest

import diffura

pytestmark = pytest.mark.usefixtures("no_plots")
TRAIN = "train.steps=2 train.validation_frames=2"
ABLATE = f"task=ablate {TRAIN} frames=2 ablate.groups=null ablate.tuning_frames=1"


@pytest.fixture
def table_of(aloha, tmp_path, capfd):
    def run(words, **options):
        given = ("scheme=aloha", "workers=1", f"out={tmp_path}", *words.split())
        table = diffura.run_table(*given, config_dir=aloha.config_dir, **options)
        assert capfd.readouterr() == ("", "")
        assert table.attrs["out"] == tmp_path
        return table

    return run


@pytest.mark.parametrize(
    ("words", "file", "column"),
    [
        ("users=[2,9] frames=4", "results.csv", "pupe_high"),
        (
            "task=required_ebn0 frames=4 task.step_db=4 task.target=0.3",
            "required_ebn0.csv",
            "target",
        ),
        (f"task=train {TRAIN}", "log.csv", "loss"),
        (ABLATE, "ablation.csv", "minus_grid"),
    ],
)
def test_the_table_is_the_one_that_is_stored(table_of, tmp_path, words, file, column):
    table, stored = table_of(words), pandas.read_csv(tmp_path / file)
    assert set(stored.columns) - set(table.columns) <= {"format_version"}
    pandas.testing.assert_series_equal(table[column], stored[column], check_dtype=False)


def test_several_tables_tell_their_names_and_can_be_picked(table_of):
    words = "scheme=tanner task=analyse task.only=[singletons,detector]"
    both, one = table_of(words), table_of(words, table="detector")
    assert both.attrs["tables"] == both.table.unique().tolist() == ["singletons", "detector"]
    assert both[both.table == "detector"].tau.tolist() == one.tau.tolist()
    with pytest.raises(diffura.DiffuraError, match="one of singletons, detector, not 'other'"):
        table_of(words, table="other")


def test_messages_come_back_as_rows(table_of, tmp_path):
    messages = ["0b" + "0" * 10 + "1" * 9, "0b" + "1" * 19]
    (tmp_path / "messages.txt").write_text("\n".join(word[2:] for word in messages))
    (sent,) = table_of(f"task=transmit input={tmp_path / 'messages.txt'}").itertuples()
    numpy.save(tmp_path / "y.npy", numpy.load(sent.file).sum(1)[0])
    table = table_of(f"task=decode input={tmp_path / 'y.npy'} users=2 ebn0_db=30 task.gain=1")
    assert (sent.users, table.frame.tolist()) == (2, [0, 0])
    assert [int(word, 0 if word[:2] == "0x" else 2) for word in table.message] == [
        int(word, 0) for word in messages
    ]


def test_a_notebook_gets_no_escape_codes(aloha, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # as its kernel sets
    aloha.run(tmp_path, "frames=1")
    printed = capsys.readouterr().out
    assert "pupe" in printed and "\x1b" not in printed
