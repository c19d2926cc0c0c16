import pytest
import torch

from diffura.errors import DiffuraError
from diffura.parameters import Bounded, Damping, Positive, Simplex, Threshold, damp, gate_loss


def test_a_value_on_the_edge_is_exact_and_has_a_gradient():
    damping = Damping("damping", 1.0, steps=3)
    damp(torch.tensor(2.0), torch.tensor(5.0), damping(7)).backward()
    assert damping(0).item() == 1
    assert damping.raw.grad.tolist() == [0, 0, 3]


@pytest.mark.parametrize("sign", [-1, 1])
def test_any_optimiser_leaves_the_values_in_range_and_can_come_back(sign):
    parts = Bounded("a", 0.5, 0, 2), Positive("b", 3, low=1, high=9), Simplex("c", [0.5, 0.5, 0])
    optimizer = torch.optim.SGD([part.raw for part in parts], lr=0.3)

    def push(direction):
        for _ in range(60):
            optimizer.zero_grad()
            (-direction * (parts[0]() + parts[1]() + parts[2]()[2])).backward()
            optimizer.step()
        return [parts[0]().item(), parts[1]().item(), parts[2]()[2].item(), parts[2]().sum().item()]

    ends = {1: [2, 9, 1, 1], -1: [0, 1, 0, 1]}
    assert push(sign) == pytest.approx(ends[sign], abs=1e-5)
    assert push(-sign) == pytest.approx(ends[-sign], abs=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Damping("damping", 1.5), r"damping must be a finite number in \[0.01, 1\]"),
        (lambda: Damping("damping", [0.5, 0.5], steps=3), "2 values for 3 steps"),
        (lambda: Positive("tau", "high"), "tau must be a finite number"),
        (lambda: Simplex("fractions", [0.5, 0.6]), "must sum to 1"),
        (lambda: Damping("damping", 0.5).assign(2.0), "out of its range"),
    ],
)
def test_bad_values_are_refused(make, message):
    with pytest.raises(DiffuraError, match=message):
        make()


def test_the_gate_decides_hard_and_its_soft_value_agrees():
    statistic = torch.tensor([0, 1.9, 2.1, float("inf")])
    hard, soft = Threshold("tau", 2).below(statistic)
    assert hard.tolist() == (soft > 0.5).tolist() == [True, True, False, False]


@pytest.mark.parametrize("start", [0.1, 40.0])
def test_a_threshold_far_off_is_drawn_between_the_classes(start):
    statistic, should_pass = torch.tensor([0.9, 1, 1.1, 3.6, 4, 4.4]), torch.arange(6) < 3
    threshold = Threshold("tau", start)
    optimizer = torch.optim.Adam(threshold.parameters(), lr=0.1)
    for _ in range(200):
        optimizer.zero_grad()
        gate_loss(threshold.below(statistic).soft, should_pass).sum().backward()
        optimizer.step()
    assert torch.equal(threshold.below(statistic).hard, should_pass)
