import math
from functools import partial

import pytest
import torch

import diffura
from diffura.channels import AWGN, Cell, Multipath
from diffura.codebooks import GaborCodebook
from diffura.evaluation.counting import Simulation
from diffura.inference.amp.denoisers import RayleighDenoiser
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes import cw_gabor as cw
from diffura.schemes.cw_gabor.paper.codeword_test import Codewords, CodewordTest
from diffura.seeding import complex_normal, generator

UNSOURCED = partial(cw.assemble, symbol_bits=8, length=97)
SOURCED = partial(cw.assemble_sourced, configured_users=6, sections=7, message_symbols=4, length=97)
PAPER = partial(cw.ConstantWeightReceiver, threshold=1e-3, budget=1024)
ENHANCED = partial(cw.EnhancedReceiver, search=cw.SearchSettings(32, budget=1024, retries=1))
GAINS = {"gain_components": 3, "gain_covariance": True}
KINDS = {
    "paper": (UNSOURCED, PAPER, Cell(3), GAINS | {"candidates": 8}),
    "blocks": (partial(UNSOURCED, blocks=2), PAPER, AWGN(), GAINS | {"candidates": 8}),
    "taps": (UNSOURCED, PAPER, Multipath(2, 2), GAINS | {"candidates": 8}),
    "enhanced": (UNSOURCED, ENHANCED, Cell(3), GAINS),
    "sourced": (SOURCED, cw.SourcedReceiver, Cell(3), GAINS),
}


def small(kind, learning):
    assemble, receiver, channel, modules = KINDS[kind]
    amp = cw.AMPSettings(6, adaptive=learning)
    receiver = partial(receiver, amp=amp, **(modules if learning else {}))
    codebook = partial(GaborCodebook, spacing=channel.taps)
    return assemble(users=3, channel=channel, receiver=receiver, codebook=codebook)


def lists(link, frames):
    decoded = link.receive(frames)
    return [
        sorted(bits[valid].tolist())
        for bits, valid in zip(decoded.bits, decoded.valid, strict=True)
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_untrained_modules_leave_the_lists_alone(kind):
    frames = small(kind, False).simulate(6, range(4))
    expected = lists(small(kind, False), frames)
    assert any(expected) and lists(small(kind, True), frames) == expected


@pytest.mark.parametrize("kind", KINDS)
def test_the_loss_reaches_every_new_constant(kind):
    link = small(kind, True)
    link.loss(link.simulate(6, range(2))).backward()
    for name, constant in learnables(link).items():
        assert constant.raw.grad.isfinite().all(), name
        equal_components = name.endswith(("log_weights", "rotation"))
        assert equal_components or constant.raw.grad.any(), name


def test_the_statistics_of_a_word_equal_a_literal_form():
    words = torch.tensor([[[1, 2, 3, 4], [1, 5, 6, 7], [8, 5, 3, 9]]])
    seen, noise = 3 * complex_normal((1, 3, 4, 2), generator("seen")), torch.tensor([0.5, 2.0])
    log_odds, cost = torch.arange(12.0).view(1, 3, 4), torch.ones(1, 3)
    found = Codewords(words, -cost, log_odds, seen, noise.expand(1, 3, 2))
    statistics = CodewordTest(2, 10).statistics(found, cost, RayleighDenoiser(5.0))[0]
    for word, own in enumerate([[0, 1, 2, 3], [1, 2, 3], [0, 3]]):
        for variant, rows in enumerate([seen[0, word], seen[0, word, own]]):
            odds, ones = math.log(2 / 2**10), torch.ones(len(rows), len(rows))
            for row, variance in zip(rows.T, noise, strict=True):
                idle = variance * torch.eye(len(rows))
                for sign, covariance in ((1, idle), (-1, idle + 5 * ones)):
                    fit = row.conj() @ covariance.inverse().to(row) @ row
                    odds += sign * (fit.real + covariance.logdet())
            scatter = (len(rows) - 1) * (rows.var(0) / noise - 1).sum()
            nats = 4 * statistics[word, [variant, 2 + variant]].sinh()
            torch.testing.assert_close(nats, torch.stack([odds, scatter]), atol=1e-3, rtol=1e-3)
        assert statistics[word, -1] == (4 - len(own)) / 2


def test_the_shipped_weights_pay_under_shadowing_on_both_paths():
    words = ("scheme=cw_gabor", "channel=cell", "users=6", "ebn0_db=13")
    learned, paper = diffura.build(*words, "receiver=learned"), diffura.build(*words)
    errors = [sum(Simulation(link, 13).count(range(25)).errors()) for link in (learned, paper)]
    assert errors[0] < 0.7 * errors[1]
    frames = learned.simulate(13, range(2))
    fused = lists(learned, frames)
    with plain_torch():
        assert lists(learned, frames) == fused
