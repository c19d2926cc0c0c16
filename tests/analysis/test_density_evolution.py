import math

import pytest
import torch

from diffura import DiffuraError
from diffura.analysis import DensityEvolution, peeling_threshold, search_degrees


@pytest.mark.parametrize(
    ("degrees", "order", "rate"),
    [
        (3, 1, 0.81),
        (2, 2, 1.67),
        (2, 3, 2.57),
        ({2: 0.4360, 3: 0.2032, 5: 0.3608}, 1, 0.87),
        ({2: 0.8244, 5: 0.1756}, 2, 1.77),
        ([0, 0.9091, 0, 0, 0.0909], 3, 2.59),
        ({1: 0.1, 3: 0.9}, 1, 0.0),
    ],
)
def test_thresholds_are_those_of_table_one(degrees, order, rate):
    assert peeling_threshold(degrees, order=order) == rate


def test_a_long_run_gives_the_core_threshold_of_random_hypergraphs():
    assert peeling_threshold(3, iterations=600, step=0.001) == 0.818


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_recursion_equals_the_printed_sums(order):
    nodes, load = {1: 0.1, 2: 0.5, 4: 0.4}, 0.7 * order
    mean = sum(degree * share for degree, share in nodes.items())
    rate = mean * load
    rho = {j: rate ** (j - 1) * math.exp(-rate) / math.factorial(j - 1) for j in range(1, 60)}
    left = [1.0]
    for _ in range(5):
        z = left[-1]
        pruned = sum(
            share * math.comb(j - 1, n) * z**n * (1 - z) ** (j - 1 - n)
            for j, share in rho.items()
            for n in range(min(order, j))
        )
        left.append(sum(d * share / mean * (1 - pruned) ** (d - 1) for d, share in nodes.items()))
    fractions = torch.tensor([0.1, 0.5, 0, 0.4], dtype=torch.float64)
    found = DensityEvolution(order, 5)(fractions, fractions.new_tensor(load))
    assert found.tolist() == pytest.approx(left, rel=1e-8)


@pytest.mark.parametrize("order", [1, 3])
def test_the_gradient_of_the_threshold_equals_finite_differences(order):
    evolution = DensityEvolution(order)
    fractions = torch.tensor([0, 0.4, 0.3, 0.1, 0.2], dtype=torch.float64, requires_grad=True)
    evolution.threshold(fractions).backward()
    shift = 1e-3 * torch.tensor([0, 1, 0, 0, -1.0])
    more, less = evolution.threshold(fractions.detach() + torch.stack([shift, -shift]))
    assert float(fractions.grad.float() @ shift) == pytest.approx(float(more - less) / 2, rel=0.01)


def test_the_search_beats_every_regular_graph():
    found = search_degrees(2, generations=10)
    assert sum(found.values()) == pytest.approx(1)
    assert peeling_threshold(found, 2) > 1.7


@pytest.mark.parametrize(
    ("degrees", "message"),
    [
        ({2: 0.5, 3: 0.4}, "must sum to 1, not 0.9"),
        ({}, "must sum to 1"),
        ({2: 1.5, 3: -0.5}, "a fraction"),
        ({0: 1.0}, "a degree"),
        (2.5, "a degree"),
        ("three", "a degree"),
    ],
)
def test_bad_degrees_are_refused(degrees, message):
    with pytest.raises(DiffuraError, match=message):
        peeling_threshold(degrees)
