"""Shipped weights do no harm: outside their range a receiver takes its hand-set values."""

import csv
import pickle
import warnings

import pytest
import torch

import diffura
from benchmarks.links import SMALL
from diffura.configuration import Setup, build_link
from diffura.configuration.adopting import PRETRAINED_DIR
from diffura.configuration.ranges import RANGES
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation.counting import Simulation
from diffura.evaluation.naming import named_curves
from diffura.parameters.weights import Weights

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
GABOR = "scheme=cw_gabor receiver=learned"  # its weights help 3 to 6 users at 2 to 7 dB
ALWAYS, NEVER = "receiver.fall_back=false", "receiver.pretrained=null"
OWN = f"weights={PRETRAINED_DIR / 'cw_gabor.safetensors'}"


def build(*words):
    return diffura.build(*" ".join(words).split())


def scores(link, ebn0_db):
    frames = link.simulate(ebn0_db, [0])
    return link.receiver(frames.y, torch.tensor(frames.n0)).scores.tolist()


@pytest.mark.parametrize(
    ("users", "ebn0_db", "inside"), [(3, 2, True), (6, 7, True), (3, 1, False), (7, 5, False)]
)
def test_the_point_decides_which_values_decode(users, ebn0_db, inside):
    link, loaded, plain = (build(GABOR, f"users={users}", word) for word in ("", ALWAYS, NEVER))
    assert scores(loaded, ebn0_db) != scores(plain, ebn0_db)
    link = pickle.loads(pickle.dumps(link))
    assert scores(link, ebn0_db) == scores(loaded if inside else plain, ebn0_db)
    assert all(map(torch.equal, link.parameters(), loaded.parameters()))


def test_own_weights_fall_back_only_if_asked():
    loaded, plain = (scores(build(GABOR, word), 1) for word in (ALWAYS, NEVER))
    assert scores(build(OWN), 1) == loaded
    assert scores(build(OWN, "receiver.fall_back=true"), 1) == plain
    diffura.load_weights(link := build(GABOR), OWN.removeprefix("weights="))
    assert scores(link, 1) == loaded
    with pytest.raises(DiffuraError, match="fall_back"):
        build(GABOR, "receiver.fall_back=sometimes")
    with pytest.warns(DiffuraWarning, match="fall_back has no effect"):
        build(GABOR, NEVER, "receiver.fall_back=true")


def test_it_is_said_once():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", DiffuraWarning)
        link = build(GABOR)
        scores(link, 5)
        assert not said
        scores(link, 1), scores(link, 20)
    (warning,) = said
    assert "3 to 6 users at 2 to 7 dB" in str(warning.message)


def test_a_part_of_the_user_runs_and_a_pending_gradient_survives():
    link, plain, calls = build(GABOR), build(GABOR, NEVER), []
    for each in (link, plain):
        each.receiver.denoiser.register_forward_hook(lambda *_, each=each: calls.append(each))
    loss = link.loss(link.simulate(1, [0], stream="train"))
    calls.clear()
    assert scores(link, 1) == scores(plain, 1) and link in calls
    loss.backward()
    assert link.receiver.amp.damping.raw.grad.any()


def test_weights_that_are_changed_or_trained_stay_in_use():
    link, loaded = build(GABOR), build(GABOR, ALWAYS)
    for each in (link, loaded):
        each.receiver.amp.onsager.assign(0.9)
    assert scores(link, 1) == scores(loaded, 1)
    setup = Setup.from_words(GABOR.split())
    assert Simulation(build_link(setup, 3), 1).falls_back
    for changing in (setup.for_training(), setup.with_words("task=tune")):
        assert not Simulation(build_link(changing, 3), 1).falls_back


@pytest.mark.usefixtures("no_plots")
def test_only_a_point_that_falls_back_gets_another_key(tmp_path, read_rows):
    words = [*GABOR.split(), "ebn0_db=[1,5]", "frames=1", "workers=1", f"out={tmp_path}"]
    diffura.run(*words)
    first = read_rows(tmp_path / "results.csv")
    assert ["fell_back" in row["revision"] for row in first] == [True, False]
    assert len({row["curve"] for row in named_curves(first, "ebn0_db")[1]}) == 1
    diffura.run(*words, ALWAYS)
    rows = [row | {"settings": ""} for row in read_rows(tmp_path / "results.csv")]
    assert sorted(row["ebn0_db"] for row in rows) == ["1", "1", "5"]
    assert len({row["curve"] for row in named_curves(rows, "")[1] if row["ebn0_db"] == "1"}) == 2


def test_every_range_is_of_a_shipped_file_and_meets_its_training():
    with RANGES.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert rows
    for row in rows:
        trained = Weights.load(PRETRAINED_DIR / f"{row['file']}.safetensors").trained_for
        assert float(row["least_users"]) <= max(trained.users) <= float(row["most_users"])
        assert float(row["least_ebn0_db"]) <= max(trained.ebn0_db) <= float(row["most_ebn0_db"])


@pytest.mark.parametrize(
    ("scheme", "receiver", "channel"),
    [
        ("cs_ldpc", "learned", "rayleigh"),
        ("cs_ldpc", "learned", "cell"),
        ("cs_ldpc", "enhanced", "cell"),
        ("cw_gabor", "learned", "awgn"),
        ("cw_gabor", "learned", "rayleigh"),
        ("cw_gabor", "learned", "cell"),
        ("cw_gabor", "learned", "impulsive"),
        ("cw_gabor", "enhanced", "impulsive"),
        ("cw_gabor_sourced", "learned", "awgn"),
        ("odma", "learned", "awgn"),
        ("odma", "quick", "awgn"),
        ("skp", "learned", "awgn"),
        ("skp", "quick", "awgn"),
        ("skp", "learned", "impulsive"),
        ("skp", "enhanced", "impulsive"),
        ("skp", "quick", "awgn"),
        ("tanner", "learned", "rayleigh"),
        ("tanner", "learned", "cell"),
    ],
)
def test_shipped_weights_ruin_no_easy_case(scheme, receiver, channel):
    """At small sizes. `python -m benchmarks.shipped` sweeps the full ones."""
    chosen = f"scheme={scheme} receiver={receiver} channel={channel} {SMALL[scheme]}"
    setup = Setup.from_words(chosen.split())
    for users in (1, setup.user_counts()[0]):
        if loaded := easy_errors(setup, users):
            assert loaded <= easy_errors(setup.with_words(NEVER), users)


def easy_errors(setup, users):
    link = build_link(setup, users)
    return sum(Simulation(link, ebn0_db).count([0]).errors()[0] for ebn0_db in (20, 40))
