"""The learned transmitter."""

import csv

import pytest
import torch

import diffura
from diffura.conventions import ebn0_db_from_noise
from diffura.errors import DiffuraError
from diffura.evaluation import stored_table
from diffura.schemes.cs_ldpc.design.evolution import Evolution, Transmitter
from diffura.schemes.cs_ldpc.design.search import design_transmitters
from diffura.schemes.cs_ldpc.design.shipped import DESIGNS_FILE

SMALL = [
    "scheme=cs_ldpc",
    "receiver=enhanced",
    "users=10",
    "scheme.message_bits=94",
    "scheme.preamble_bits=8",
    "scheme.preamble_length=32",
    "scheme.channel_uses=232",
    "scheme.modulation=qpsk",
    "channel.antennas=24",
    "scheme.code.length=300",
    "scheme.code.degrees=[0,0,1]",
    "scheme.power_split=0.6",
    "receiver.steps=6",
    "receiver.crowd.tries=4",
    "receiver.crowd.spare=4",
]


def shipped():
    with DESIGNS_FILE.open(newline="") as file:
        return {int(row["users"]): row for row in csv.DictReader(file)}


def predicted_db(link):
    return ebn0_db_from_noise(link.evolution().tolerated_noise(link.transmitter(), 0.05).item())


def test_the_gradient_is_that_of_finite_differences():
    evolution = Evolution(300, 50, 100, 3200, 15)
    degrees = torch.tensor([0.3, 0.3, 0.1, 0.1, 0.1, 0.1], dtype=torch.float64)
    start = [degrees, *degrees.new_tensor([0.25, 300.0, 700.0])]
    slopes = torch.autograd.functional.jacobian(
        lambda *parts: evolution.tolerated_noise(Transmitter(*parts), 0.05), tuple(start)
    )
    moves = [degrees.new_tensor([-1, 1, 0, 0, -1, 1]) * 2e-3, 2e-3, 1.0, 2.0]
    for place, (slope, move) in enumerate(zip(slopes, moves, strict=True)):
        ends = [[*start[:place], start[place] + s * move, *start[place + 1 :]] for s in (-1, 1)]
        low, high = (evolution.tolerated_noise(Transmitter(*end), 0.05) for end in ends)
        assert (slope * move).sum().item() == pytest.approx((high - low).item() / 2, rel=0.15)


def test_the_predictions_are_near_the_stored_simulations():
    for row in stored_table("mimo_curve").itertuples():
        assert abs(row.required_ebn0_db - float(shipped()[row.users]["ebn0_db"])) < 0.5


def test_a_load_takes_the_next_design_up_and_given_keys_win():
    link, row = diffura.build("experiment=mimo_learned", "users=1100"), shipped()[1200]
    bits = " ".join(f"{d}:{n}" for d, n in enumerate(link.encoder.code.counts, 1) if n)
    assert (bits, link.encoder.preamble_length) == (row["bits"], int(row["preamble_length"]))
    assert link.encoder.power_split().item() == pytest.approx(float(row["power_split"]))
    own = ("scheme.design_users=1200", "scheme.preamble_bits=10", "scheme.code.column_weights=[3]")
    link = diffura.build("experiment=mimo_learned", *own)
    assert (link.encoder.preamble_bits, link.encoder.code.length) == (10, int(row["code_length"]))
    assert link.transmitter().degrees.tolist() == [0, 0, 1]


def test_the_search_beats_a_regular_code():
    (row,) = design_transmitters(
        diffura.build("experiment=mimo_benchmark"), {300: 15}, 600, 40
    ).rows
    assert row["ebn0_db"] < row["regular_ebn0_db"] - 0.1
    assert sum(int(pair.split(":")[1]) for pair in row["bits"].split()) == row["code_length"] <= 600


@pytest.mark.usefixtures("no_plots")
def test_training_moves_the_code_and_the_split_and_the_weights_decode(tmp_path):
    training = "task=train train.parameters=[degrees,power_split] train.words=[] train.users=10"
    budget = "train.ebn0_db=0 train.steps=8 train.validation_frames=1 train.keep=last"
    diffura.run(*SMALL, *training.split(), *budget.split(), "progress=false", f"out={tmp_path}")
    before, after = diffura.build(*SMALL), diffura.build(f"weights={tmp_path}/weights.safetensors")
    assert after.encoder.power_split() < before.encoder.power_split()
    assert predicted_db(after) < predicted_db(before) - 0.2
    frames = after.simulate(4.0, [0])
    assert after.encoder.code.counts != before.encoder.code.counts
    decoded = after.receive(frames)
    assert sorted(decoded.bits[decoded.valid].tolist()) == sorted(frames.bits[0].tolist())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("scheme=cs_ldpc scheme.design=true", "100 bits in 3200 uses"),
        ("scheme=cs_ldpc scheme.design_users=5", "needs scheme.design=true"),
        ("scheme=cs_ldpc scheme.code.column_weights=null", "column_weights or .degrees"),
        ("scheme=cs_ldpc scheme.code.degrees={40:1}", "at most 16"),
    ],
)
def test_a_design_that_cannot_be_made_is_refused(words, cause):
    with pytest.raises(DiffuraError, match=cause):
        diffura.build(*words.split())
