import itertools

import pytest
import torch

from diffura.inference.bilinear.bigamp import LLR_SCALE
from diffura.inference.bilinear.edge_bp import BilinearBP, Edges, Sent
from diffura.inference.fused.bilinear_bp_kernel import FusedBilinearBP
from diffura.seeding import complex_normal, generator


def problem(terms, segments, width, length):
    source = generator("edges", terms)
    y = 1.5 * complex_normal((segments * width, length), source)
    llr = 3 * complex_normal((terms, segments * width), source)
    activity = (3 * torch.randn(terms, segments, width, generator=source)).softmax(-1).flatten(1)
    edges = Edges.strongest(llr, activity, segments)
    symbols = 0.8 * complex_normal((terms, 1, length), source).sgn()
    return y, 1.2, edges, Sent(edges.mean()[..., None] * symbols, edges.activity), segments


def test_each_term_hears_its_rows_without_itself():
    y, noise, edges, sent, _ = start = problem(4, 2, 3, 5)
    llr, cost, _ = BilinearBP(*start).listen(load=0.0)
    expected = torch.zeros_like(llr)
    pairs = list(itertools.product(range(4), range(4)))
    for term, edge in pairs:
        row = edges.rows[term, edge]
        others = [at for at in pairs if at[0] != term and edges.rows[at] == row]
        residual = y[row] - sum(sent.mean[at] for at in others)
        variance = noise * torch.ones(5) + sum(
            sent.weight[at] - sent.mean[at].abs() ** 2 for at in others
        )
        expected[term] += LLR_SCALE * edges.mean()[term, edge].conj() * residual / variance
        torch.testing.assert_close(cost[term, edge], (1 / variance).sum())
    torch.testing.assert_close(llr, expected)


def test_a_certain_pattern_diverges_by_the_log_of_the_number_of_patterns():
    activity = torch.eye(5)[[1, 3, 0]].reshape(1, 15)
    edges = Edges.strongest(activity * (80 - 80j), activity, 3)
    assert edges.divergence(3, 15).exp().item() == pytest.approx(20**3, rel=1e-3)


@pytest.mark.parametrize("sizes", [(7, 5, 44, 68), (1, 2, 16, 16), (9, 3, 5, 9), (2, 3, 1, 20)])
def test_the_kernel_agrees_with_torch(sizes):
    start, outcomes = problem(*sizes), []
    for run in (BilinearBP(*start), FusedBilinearBP(*start)):
        for _ in range(3):
            heard = run.listen(0.3)
            edges = run.score_rows(0.5 * heard[0], torch.tensor(3.0))
            run.send(edges, torch.linspace(0.3, 1, sizes[0]), torch.tensor(0.7))
        outcomes.append([*heard, *run.edges, *run.sent, *run.interference(0.3)])
    torch.testing.assert_close(*outcomes, atol=3e-3, rtol=1e-3)
