import numpy as np
import pytest
from scipy import optimize, stats

from diffura.evaluation.references import required_backdrop
from diffura.evaluation.tables import write_csv


def test_the_table_the_csv_and_the_plot(aloha, tmp_path, read_rows, capsys):
    aloha.run(tmp_path, "users=1,5", "ebn0_db=[4,40]", "frames=20")
    rows = read_rows(tmp_path / "results.csv")
    assert list(rows[0])[:8] == [
        "scheme", "receiver", "users", "ebn0_db", "frames", "pupe", "pupe_low", "pupe_high",
    ]  # fmt: skip
    points = [(row["users"], row["ebn0_db"]) for row in rows]
    assert points == [("1", "4"), ("1", "40"), ("5", "4"), ("5", "40")]
    assert (
        float(rows[1]["pupe"]) == float(rows[1]["false_alarm"]) == 0 < float(rows[1]["pupe_high"])
    )
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "results.pdf").read_bytes().startswith(b"%PDF")
    assert str(tmp_path / "results.png") in capsys.readouterr().out


@pytest.mark.usefixtures("no_plots")
class TestWithoutPlots:
    def test_the_error_budget_stops_at_one_frame_whatever_the_batch(
        self, aloha, tmp_path, read_rows
    ):
        def run(size, workers):
            words = ("max_errors=30", f"batch_size={size}", f"workers={workers}")
            (row,) = read_rows(aloha.run(tmp_path / str(size), *words) / "results.csv")
            return row["stopped"], int(row["frames"]), int(row["missed"]) + int(row["false"])

        stopped, frames, errors = run(1, 1)
        assert stopped == "errors"
        assert 30 <= errors < 40
        assert run(50, 1) == run(4, 2) == (stopped, frames, errors)

    def test_the_time_budget(self, aloha, tmp_path, read_rows):
        aloha.run(tmp_path, "frames=1000000", "max_seconds=1e-6")
        (row,) = read_rows(tmp_path / "results.csv")
        assert (row["stopped"], row["frames"]) == ("time", "50")

    def test_a_failed_frame_is_replayed_by_its_index(self, aloha, tmp_path, read_rows, capsys):
        (row,) = read_rows(aloha.run(tmp_path, "users=1") / "results.csv")
        failed = [int(index) for index in row["failed_frames"].split()]
        passed = min(set(range(10)) - set(failed))
        for index, missed in ((failed[-1], 1), (passed, 0)):
            aloha.run(tmp_path, "users=1", f"task.replay={index}")
            assert f"{missed} missed" in capsys.readouterr().out
        saved = np.load(tmp_path / f"frame_{passed}.npz")
        assert np.array_equal(saved["sent_bits"][0], saved["listed_bits"])

    def test_curves_run_with_their_words_beneath_the_users(self, aloha, tmp_path, read_rows):
        curves = (
            "+curves={a:['users=2','frames=9'],b:[['scheme.slot_bits=3'],['scheme.slot_bits=4']]}"
        )
        rows = read_rows(aloha.run(tmp_path, curves, "frames=3") / "results.csv")
        found = [(row["label"], row["users"], row["channel_uses"], row["frames"]) for row in rows]
        assert found == [("a", "2", "1536", "3"), ("b", "5", "96", "3"), ("b", "5", "192", "3")]

    def test_the_required_ebn0_of_uncoded_bpsk(self, aloha, tmp_path, read_rows):
        def word_error(ebn0_db):
            return 1 - stats.norm.cdf((2 * 13 / 12 * 10 ** (ebn0_db / 10)) ** 0.5) ** 12

        words = ("users=1", "scheme.slot_bits=1", "receiver.collided=100", "receiver.occupied=0.01")
        search = (
            "task=required_ebn0",
            "task.step_db=1",
            "task.target=0.1",
            "plot.references=false",
        )
        aloha.run(tmp_path, *words, *search, "ebn0_db=8", "frames=800", "batch_size=200")
        (row,) = read_rows(tmp_path / "required_ebn0.csv")
        low, high = (float(row[f"required_ebn0_db_{end}"]) for end in ("low", "high"))
        assert low < optimize.brentq(lambda x: word_error(x) - 0.1, 0, 10) < high < low + 1


def test_published_curves_show_only_in_their_own_setting():
    row = {
        "users": 100,
        "channel": "awgn",
        "antennas": 1,
        "message_bits": 100,
        "channel_uses": 15000,
    }
    backdrop = required_backdrop([row], "pupe", 0.05)
    assert backdrop.curves["SKP (Han et al.)"] == ([100], [0.58])
    assert "second-hand" in backdrop.credit
    assert not required_backdrop([row | {"channel": "rayleigh"}], "pupe", 0.05).curves


def test_text_stays_text_in_a_csv(tmp_path, read_rows):
    write_csv(tmp_path / "a.csv", [{"label": "=1+1", "note": 'a,"b"\nc', "ebn0_db": -1.5}])
    assert read_rows(tmp_path / "a.csv") == [
        {"label": "'=1+1", "note": 'a,"b"\nc', "ebn0_db": "-1.5"}
    ]
