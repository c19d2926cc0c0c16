import itertools
import math

import pytest
import torch
from torch.nn.functional import logsigmoid

from diffura.bits import int_to_bits
from diffura.codes.reed_solomon import ReedSolomon
from diffura.codes.reed_solomon_list import ListDecoder
from diffura.iteration.lists import best_scored
from diffura.kernels import plain_torch
from diffura.seeding import generator, random_bits

both_paths = pytest.mark.parametrize("plain", [False, True])


def noisy_support(code, frames, users, distance, threshold):
    """Scores of symbols seen in Gaussian noise, barred below these odds, and the words sent."""
    sent = code.encode(random_bits((frames, users, code.message_bits), generator("bits")))
    seen = torch.randn(frames, code.length, code.field.size, generator=generator("noise"))
    seen += torch.zeros_like(seen).scatter(2, sent.mT, distance)
    log_odds = distance * seen - distance**2 / 2 + math.log(users / code.field.size)
    return logsigmoid(log_odds).masked_fill(log_odds < math.log(threshold), -math.inf), sent


def found(words, totals, sent):
    return ((words[:, :, None] == sent[:, None]).all(-1) & totals.isfinite()[..., None]).any(1)


@both_paths
@pytest.mark.parametrize("rescored", [False, True])
@pytest.mark.parametrize(("n", "k", "erasures"), [(7, 3, 0), (12, 2, 2), (5, 3, 1), (3, 3, 0)])
def test_the_best_words_equal_brute_force(plain, rescored, n, k, erasures):
    code, source = ReedSolomon(n, k, 4), generator("scores")
    words = code.encode(int_to_bits(torch.arange(16**k), 4 * k))
    scores = torch.randn(3, n, 16, generator=source)
    scores[1][scores[1] < -0.3], scores[2, 1] = -math.inf, -math.inf
    rescoring = torch.randn(3, n, 16, 3, generator=source) if rescored else None
    totals = scores[:, torch.arange(n), words].sum(-1)
    if rescored:
        sums = rescoring[:, torch.arange(n), words].sum(2)
        totals += sums[..., 0] + sums[..., 1:].square().sum(-1)
    expected, best = totals.topk(9)
    with plain_torch(plain):
        listed, totals = ListDecoder(code, 16, erasures).best(scores, 9, rescoring)
    torch.testing.assert_close(totals, expected)
    assert torch.equal(listed[totals.isfinite()], words[best[totals.isfinite()]])


@pytest.mark.parametrize(
    ("n", "k", "m", "distance"),
    [(5, 3, 12, 5.0), (7, 3, 12, 4.3), (7, 5, 13, 5.4), (9, 7, 14, 5.8), (11, 7, 14, 5.2)],
)
def test_the_codes_of_section_vi_lose_little_beyond_their_support(n, k, m, distance):
    code = ReedSolomon(n, k, m)
    scores, sent = noisy_support(code, 30, 3, distance, 1e-4)
    words, totals = ListDecoder(code, 256).best(scores, 3)
    deserving = scores.gather(2, sent.mT).sum(1) > totals[:, -1:]
    assert deserving.sum() > 45
    assert (deserving & ~found(words, totals, sent)).sum() <= 1
    assert (scores.gather(2, sent.mT).isfinite().all(1) & ~found(words, totals, sent)).sum() <= 4


@pytest.mark.parametrize(
    ("n", "k", "m", "erasures"), [(5, 3, 8, 0), (9, 4, 7, 1), (15, 9, 4, 1), (6, 1, 5, 0)]
)
@pytest.mark.parametrize("budget", [64, 3000])
def test_the_kernel_cuts_where_torch_does(n, k, m, erasures, budget):
    decoder = ListDecoder(ReedSolomon(n, k, m), 40, erasures, budget)
    scores = noisy_support(decoder.code, 4, 2, 2.5, 1e-3 if budget == 64 else 1e-9)[0]
    words, totals = decoder.best(scores, 50)
    with plain_torch():
        expected = decoder.best(scores, 50)
    torch.testing.assert_close(totals, expected[1])
    assert torch.equal(words[totals.isfinite()], expected[0][totals.isfinite()])


@both_paths
def test_ties_beyond_the_budget_do_not_push_out_the_best_word(plain):
    code = ReedSolomon(9, 7, 8)
    sent = code.encode(random_bits((1, 1, 56), generator("bits")))
    scores = torch.full((1, 9, 256), -1e9).scatter(2, sent.mT, 0.0)
    with plain_torch(plain):
        assert torch.equal(ListDecoder(code, 256, 0, 1000).best(scores, 1)[0], sent)


@pytest.mark.parametrize(
    ("n", "k", "m", "erasures"), [(7, 3, 12, 2), (15, 9, 4, 1), (11, 7, 14, 2)]
)
def test_some_pattern_leaves_out_any_erasures(n, k, m, erasures):
    patterns = ListDecoder(ReedSolomon(n, k, m), 16, erasures).positions.tolist()
    for erased in itertools.combinations(range(n), erasures):
        assert any(set(erased).isdisjoint(pattern) for pattern in patterns)


def test_only_a_changed_search_is_a_revision():
    sizes = [(5, 3, 0), (5, 3, 1), (7, 5, 1), (7, 5, 0), (7, 3, 0), (7, 3, 1)]
    decoders = [ListDecoder(ReedSolomon(n, k, 12), 256, erasures) for n, k, erasures in sizes]
    assert [decoder.revision for decoder in decoders] == [0, 0, 0, 1, 1, 1]


def test_a_word_keeps_its_best_score():
    words = torch.tensor([[[1, 2], [2, 1], [1, 2], [0, 0], [2, 1], [0, 0]]])
    best, scores = best_scored(words, torch.tensor([[1, 2, 3, -math.inf, 2, -5]]), 4)
    assert best[0, :3].tolist() == [[1, 2], [2, 1], [0, 0]]
    assert scores.tolist() == [[3, 2, -5, -math.inf]]
