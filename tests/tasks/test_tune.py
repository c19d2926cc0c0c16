import json

import pytest

import diffura
from diffura.configuration import Setup
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation import evaluate
from diffura.evaluation.counting import Counts
from diffura.learning.space import build_space
from diffura.learning.tuning import Trial, race, ranked, seconds_a_frame
from diffura.tasks.tune import _with_receiver

TUNE = ("task=tune", "tune.frames=24")


def test_the_settings_load_like_weights_and_beat_the_start_on_unseen_frames(aloha, tmp_path):
    out = aloha.run(tmp_path, *TUNE, "tune.trials=20")
    before, after = (
        evaluate(aloha.build(*words), 6, 200, seed=1, batch_size=50, workers=1)["total_error"]
        for words in ([], [f"weights={out / 'weights.safetensors'}"])
    )
    assert after.high < before.low


def test_integer_keys_are_searched_and_a_search_resumes_exactly(aloha, tmp_path, read_rows):
    words = (*TUNE, "tune.frames=8", "+tune.space.scheme.slot_bits=[0,5]", "scheme.slot_bits=1")
    aloha.run(tmp_path / "whole", *words, "tune.trials=5")
    for trials in (2, 5):
        out = aloha.run(tmp_path / "parts", *words, f"tune.trials={trials}")
    whole, parts = (
        [(row["scheme.slot_bits"], row["total_error"]) for row in read_rows(path / "trials.csv")]
        for path in (tmp_path / "whole", out)
    )
    assert whole == parts
    assert len(whole) == 5
    assert aloha.build(f"weights={out / 'weights.safetensors'}").encoder.slot_bits > 1
    with pytest.raises(DiffuraError, match="other settings"):
        aloha.run(out, *words, "seed=1")
    assert json.loads((out / "tune.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("tune.seconds_a_frame=1e-9", "none of the 1 trials took at most"),
        ("+tune.space.nothing=[1,2]", "no learnable constant is named 'nothing'"),
        ("+tune.space.occupied=[2,1]", r"must be \[low, high\]"),
        ("+tune.space.occupied=[a,b]", r"must hold numbers in \["),
        ("+tune.space.occupied=[-5,-1]", r"must hold numbers in \["),
        ("+tune.space.occupied=[1,inf]", "must hold numbers within"),
        ("+tune.space.scheme.slot_bits=[nan,1]", "must hold numbers within"),
    ],
)
def test_a_search_that_cannot_work_is_refused(aloha, tmp_path, word, message):
    with pytest.raises(DiffuraError, match=message):
        aloha.run(tmp_path, *TUNE, "tune.trials=1", word)
    assert not (tmp_path / "weights.safetensors").exists()


def test_another_receiver_sets_the_limit_of_time(tmp_path, monkeypatch):
    def seconds(batches):  # in place of the clock: a receiver that errs counts as slower
        return 1.0 + sum(sum(batch.errors()) for batch in batches)

    monkeypatch.setattr("diffura.tasks.tune.seconds_a_frame", seconds)
    words = ("scheme=tanner", "users=4", "task=tune", "tune.trials=1", "tune.frames=4", "workers=1")
    slower = "tune.as_fast_as=[receiver.steps=30,receiver.threshold=0.5]"
    table = diffura.run_table(*words, slower, f"out={tmp_path}")
    limit = json.loads((tmp_path / "tune.json").read_text())["columns"]["seconds_a_frame"]
    assert table["verdict"].tolist() == ["chosen"]
    assert limit > table["seconds_a_frame"].item() > 0


def test_the_other_receiver_takes_no_key_of_an_experiment():
    searched = Setup.from_words(["experiment=tanner_rival", "users=9", "channel.antennas=2"])
    peer = _with_receiver(searched, ["receiver=learned"])
    plain = Setup.from_words(["scheme=tanner", "receiver=learned", "channel.antennas=2"])
    assert (peer.link_settings(), peer.user_counts()) == (plain.link_settings(), [9])
    assert peer.weights.digest() == plain.weights.digest()


def test_a_constant_ramps_over_any_depth():
    link = diffura.build("scheme=tanner", "receiver.steps=3")
    space = build_space({}, link, {"receiver.steps": 3}.__getitem__, "receiver.steps")
    assert space.start == pytest.approx(
        {"threshold first": 2, "threshold last": 2, "receiver.steps": 3}
    )
    space.assign(link, {"threshold first": 1.0, "threshold last": 9.0, "receiver.steps": 3})
    assert link.receiver.thresholds()[0].value().tolist() == pytest.approx([1, 3, 9])


def test_slow_and_clearly_worse_trials_stop_early_and_never_win():
    best = Trial({}, [0.1, 0.2] * 10, 1.0)

    def trial(extra, seconds):
        return race({}, lambda r: ([best.errors[i] + extra for i in r], seconds), 20, best, 2.0)

    worse, slow, late, better = trial(0.3, 1), trial(-0.1, 3), trial(-0.1, 2.1), trial(-0.05, 2)
    assert [len(each.errors) for each in (worse, slow, late, better)] == [5, 5, 20, 20]
    assert ranked([best, worse, slow, late, better], 2.0) == [better, best]


def test_compiling_does_not_count_as_time():
    batches = [Counts([0, 1], {}, seconds) for seconds in (9.0, 0.2, 0.4, 0.3)]
    assert seconds_a_frame(batches) == pytest.approx(0.15)


def test_the_clock_breaks_a_tie_only_under_a_limit_of_time():
    first, quicker = Trial({}, [0.1], 2.0), Trial({}, [0.1], 1.0)
    assert [ranked([first, quicker], limit)[0] for limit in (None, 3.0)] == [first, quicker]


def test_a_space_in_which_nothing_can_be_built_gets_a_warning(aloha, tmp_path):
    with pytest.warns(DiffuraWarning, match="nothing was tuned.*slot_bits"):
        aloha.run(tmp_path, *TUNE, "tune.trials=2", "+tune.space.scheme.slot_bits=[-9,-1]")
