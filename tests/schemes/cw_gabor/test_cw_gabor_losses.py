import itertools
import math

import pytest
import torch

import diffura
from diffura.schemes.cw_gabor.losses import log_rank, outranked, word_margin
from diffura.schemes.metrics import same_messages
from diffura.seeding import generator

SMALL = ("scheme=cw_gabor", "scheme.symbol_bits=8", "scheme.length=97", "receiver.steps=6")


@pytest.mark.parametrize("seed", range(5))
def test_the_rank_bound_lies_just_above_the_enumerated_rank(seed):
    scores = 2 * torch.randn(3, 12, generator=generator("scores", seed)).double()
    totals = torch.tensor([sum(combination) for combination in itertools.product(*scores.tolist())])
    own = scores.sort(descending=True).values[:, seed]
    rank = int((totals >= own.sum() - 1e-4).sum())
    assert math.log(rank) <= log_rank(scores, own) < math.log(rank) + 2.5


@pytest.mark.parametrize("budget", [512, 65536])
def test_the_words_that_the_loss_counts_as_lost_are_those_that_the_decoder_misses(budget):
    link = diffura.build(*SMALL, "receiver.threshold=1e-9", f"receiver.budget={budget}")
    frames = link.simulate(2.0, range(50))
    decoded = link.receive(frames)
    missed = ~(same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).any(1)
    words = link.encoder.code.encode(frames.bits)
    sent = torch.cat([torch.zeros_like(words[..., :1]), words], -1)
    with torch.no_grad():
        log_odds = link.receiver.unroll(frames.y, frames.n0).log_odds
    lost = outranked(log_odds, sent, link.receiver.outer) > 0.5
    assert missed.sum() > 20
    assert (lost != missed).sum() < missed.sum() / 2


@pytest.mark.parametrize("threshold", [1e-6, 0.01, 0.1])
def test_the_loss_is_near_the_misses_and_false_words(threshold):
    link = diffura.build(*SMALL, f"receiver.threshold={threshold}")
    frames = link.simulate(3.0, range(60))
    decoded = link.receive(frames)
    right = (same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).sum()
    errors = (180 + decoded.valid.sum() - 2 * right) / 180
    assert link.loss(frames).item() == pytest.approx(errors.item(), rel=0.35)


def test_the_margin_is_positive_where_the_most_reliable_binary_symbols_are_right():
    scores = 2 * torch.randn(200, 7, 2, generator=generator("beliefs"))
    scores[..., 0] += 2
    beliefs = scores.log_softmax(-1)
    reliability, symbols = beliefs.max(-1)
    right = (symbols.gather(1, reliability.topk(4).indices) == 0).all(1)
    assert 20 < right.sum() < 180
    assert torch.equal(word_margin(beliefs, torch.zeros_like(symbols), 4) > 0, right)
