"""State evolution, the learned power levels, and blind levels."""

import cmath

import pytest
import torch

import diffura
from diffura.schemes.odma.analysis import design_levels, state_evolution
from diffura.schemes.odma.designs import CODES, shipped_levels
from diffura.schemes.odma.levels import estimate_levels

#: A fifth of the benchmark's frame, with a short code.
FIFTH = "scheme=odma scheme.channel_uses=3000 scheme.pattern_bits=13 scheme.generators=[25,33,37]"


def test_state_evolution_follows_the_receiver():
    link = diffura.build(*FIFTH.split(), "users=40")
    by_step, by_point = state_evolution(link, 2.2, [-2.5, 0], frames=4, steps=10, trials=256)
    left = torch.tensor([row["users_left"] for row in by_step.rows]).view(2, 10)
    assert left[0, 0] > 25
    assert left[0, -1] < 2
    assert (left[0] - left[1]).abs().max() < 5
    predicted, simulated = torch.tensor([row["pupe"] for row in by_point.rows]).view(2, 2).T
    assert predicted[0] > 0.6
    assert predicted[1] < 0.1
    assert (predicted - simulated).abs().max() < 0.1


def test_the_shipped_levels_come_back_from_nearly_equal_powers():
    rows = design_levels([250], levels=2, steps=100, trials=128).rows
    powers_db, shares = shipped_levels()[250]
    assert [row["power_db"] for row in rows] == pytest.approx(powers_db, abs=0.3)
    assert [row["share"] for row in rows] == pytest.approx(shares, abs=0.1)
    assert rows[0]["equal_powers_ebn0_db"] - rows[0]["ebn0_db"] > 0.7


def test_the_links_loss_spreads_the_powers_at_a_high_load():
    link = diffura.build(*FIFTH.split(), "users=70", "scheme.powers_db=[-0.2,0.2]")
    link.receiver.step.requires_grad_(False)
    link.receiver.threshold.requires_grad_(False)
    link.loss(link.simulate(3.0, [0])).backward()
    levels = link.encoder.levels
    assert levels.power_1.raw.grad > 0 > levels.power_2.raw.grad
    assert levels.share_1.raw.grad != 0


@pytest.mark.parametrize(("users", "ebn0_db", "turn"), [(3, 20, 2.5), (15, 4, -0.7), (50, 4, 3.0)])
def test_blind_levels_are_near_the_truth(users, ebn0_db, turn):
    link = diffura.build(*FIFTH.split(), f"users={users}")
    gain = cmath.rect(0.3, turn)
    levels = estimate_levels(link, gain * link.simulate(ebn0_db, [0]).y[0].detach())
    assert abs(levels.gain / gain - 1) < 0.15
    assert levels.users == pytest.approx(users, rel=0.3)


def test_no_shipped_code_holds_the_negative_of_a_codeword():
    for outputs, codes in CODES.items():
        for memory, generators in codes.items():
            taps = [int(str(each), 8) for each in generators]
            assert [tap.bit_length() for tap in taps] == [memory + 1] * outputs
            assert any(tap.bit_count() % 2 == 0 for tap in taps)


@pytest.mark.parametrize(("users", "excess_db"), [(150, 0), (200, 0.74), (250, 1.13), (300, 1.42)])
def test_the_strongest_codewords_exceed_the_mean_energy_as_the_results_say(users, excess_db):
    bits = torch.randint(2, (1, 40, 100), generator=torch.Generator().manual_seed(0))
    energy = diffura.build("scheme=odma", f"users={users}").encoder(bits).abs().square().sum(-1)
    assert 10 * (energy.max() / 100).log10().item() == pytest.approx(excess_db, abs=0.005)
