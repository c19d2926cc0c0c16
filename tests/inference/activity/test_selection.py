import itertools

import pytest
import torch

from diffura.inference.activity.selection import EMPTY, Selection
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator


@pytest.fixture(params=["kernel", "torch"])
def path(request):
    with torch.no_grad(), plain_torch(request.param == "torch"):
        yield


def search(y, n0, candidates, fading, start, groups=None):
    """Up to three members for one frame, at a price of 2."""
    groups = torch.tensor([groups or [EMPTY] * len(candidates)])
    selection, allowed = (
        Selection(y[None], n0, candidates[None], fading),
        torch.ones_like(groups) > 0,
    )
    members, log_odds = selection.search(torch.tensor([start]), 3, 2.0, groups, allowed)
    return members[members != EMPTY].tolist(), log_odds[members != EMPTY]


def log_likelihood(y, n0, chosen, fading):
    """From the dense Gaussian density."""
    if not fading:
        return -(y - chosen.sum((0, 1))[:, None]).abs().square().sum() / n0
    columns = chosen.flatten(0, 1).mT
    covariance = n0 * torch.eye(len(y)) + columns @ columns.mH / chosen.shape[1]
    quadratic = (y.conj() * torch.linalg.solve(covariance, y)).real.sum()
    return -quadratic - y.shape[1] * torch.linalg.slogdet(covariance).logabsdet


@pytest.mark.parametrize(("fading", "taps"), [(False, 1), (True, 1), (True, 3)])
@pytest.mark.parametrize("members", [[], [1, 4]])
def test_improvements_are_exact_when_the_noise_explains_the_rest(fading, taps, members):
    candidates = complex_normal((6, taps, 20), generator("candidates"))
    y, n0 = complex_normal((20, 2), generator("y")), 9.0
    base = log_likelihood(y, n0, candidates[members], fading)
    expected = [log_likelihood(y, n0, candidates[[*members, c]], fading) - base for c in range(6)]
    selection = Selection(y[None], n0, candidates[None], fading)
    found = selection.improvements(torch.tensor([[EMPTY, *members]]))[0]
    torch.testing.assert_close(found.float(), torch.stack(expected), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("fading", [False, True])
def test_the_search_leaves_a_wrong_start_for_the_likeliest_subset(fading, path):
    candidates = complex_normal((9, 1, 40), generator("candidates"))
    candidates[0] = (
        candidates[0] + candidates[1:4].sum(0)
    ) / 2  # resembles all three that were sent
    gains = complex_normal((3, 4), generator("gains")) if fading else torch.ones(3, 4) + 0j
    y = candidates[1:4, 0].mT @ gains + 0.5 * complex_normal((40, 4), generator("noise"))
    subsets = map(list, itertools.combinations(range(9), 3))
    best = max(subsets, key=lambda s: log_likelihood(y, 0.25, candidates[s], fading))
    members, log_odds = search(y, 0.25, candidates, fading, [0])
    assert sorted(members) == best == [1, 2, 3]
    assert (log_odds > 5).all()


def test_a_group_gives_one_member_at_most(path):
    candidates = complex_normal((3, 1, 40), generator("candidates"))
    y = candidates[:, 0].sum(0)[:, None]
    members, _ = search(y, 0.1, candidates, False, [EMPTY], [7, 7, 8])
    assert sorted(members) in ([0, 2], [1, 2])


@pytest.mark.parametrize(("fading", "taps"), [(False, 1), (True, 1), (True, 3)])
@torch.no_grad()
def test_a_batch_in_torch_agrees_with_the_kernel(fading, taps):
    candidates = complex_normal((6, 10, taps, 24), generator("candidates"))
    gains = complex_normal((6, 5, taps, 2), generator("gains")) if fading else 1 + 0j
    gains = gains * torch.ones(6, 5, taps, 2) * torch.ones(6, 5).tril(-1)[..., None, None]
    y = candidates[:, :5].flatten(1, 2).mT @ gains.flatten(1, 2)
    y += complex_normal((6, 24, 2), generator("noise"))
    allowed = torch.rand(6, 10, generator=generator("allowed")) < 0.8
    allowed[0] = False
    arguments = (torch.full((6, 1), EMPTY), 7, 3.0, torch.arange(10).expand(6, -1) % 8, allowed)
    fused = Selection(y, 0.8, candidates, fading).search(*arguments)
    with plain_torch():
        torch.testing.assert_close(Selection(y, 0.8, candidates, fading).search(*arguments), fused)
    assert len((fused[0] != EMPTY).sum(1).unique()) > 2
