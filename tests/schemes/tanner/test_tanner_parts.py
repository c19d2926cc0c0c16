from dataclasses import replace

import pytest
import torch
from torch import nn

import diffura
from diffura.inference.bilinear.separation import differentiable, whiten
from diffura.kernels import plain_torch
from diffura.schemes import AcceptTest
from diffura.schemes.tanner import (
    Additions,
    EnhancedReceiver,
    IdealPeeling,
    KnownChannels,
    PeelingReceiver,
    SlotGraph,
)
from diffura.schemes.tanner.graph import words_of
from diffura.schemes.tanner.paper.message_tests import MessageTest
from diffura.seeding import generator
from tests.schemes.tanner.test_receivers import BLIND, link_of, lists


class Veto(AcceptTest):
    def __init__(self, banned):
        super().__init__()
        self.banned = banned

    def forward(self, candidates):
        return candidates.margin.masked_fill((candidates.bits == self.banned).all(-1), -1)


class Rescaled(nn.Module):
    def forward(self, y, n0):
        return y, 3 * n0


@pytest.mark.parametrize(
    ("receiver", "settings"),
    [
        (PeelingReceiver, {}),
        (PeelingReceiver, {"statistics": True, "additions": Additions(check_pattern=True)}),
        (KnownChannels, {}),
        (EnhancedReceiver, {}),
    ],
)
def test_an_accept_test_that_returns_the_margin_changes_no_list(receiver, settings):
    link = link_of(22, receiver, SlotGraph(40, 12), **settings)
    frames = link.simulate(10, range(3))
    expected = lists(link.receive(frames))
    link.receiver.accept_test = AcceptTest()
    assert lists(link.receive(frames)) == expected


@pytest.mark.parametrize(
    ("receiver", "slots"), [(PeelingReceiver, 3), (KnownChannels, 3), (EnhancedReceiver, 20)]
)
def test_rejecting_one_message_keeps_the_other_and_adds_none(receiver, slots):
    link = link_of(2, receiver, SlotGraph(70, slots))  # in 3 slots, only joint fits pass
    link.receiver.users = None
    frames = link.simulate(25, [0])
    link.receiver.accept_test = Veto(frames.bits[0, 0])
    assert lists(link.receive(frames)) == [words_of(frames.bits)[1:]]
    assert diffura.trace(link, frames, "lost").stage.tolist() == ["rejected"]


@pytest.mark.parametrize(("receiver", "ebn0_db"), [(PeelingReceiver, 12), (EnhancedReceiver, 4)])
def test_scores_rank_sent_messages_above_false_ones(receiver, ebn0_db):
    settings = {"threshold": 1} if receiver is EnhancedReceiver else {}
    link = link_of(16, receiver, SlotGraph(40, 12), **settings)
    link.receiver.users = None
    frames = link.simulate(ebn0_db, range(8))
    decoded = link.receive(frames)
    sent = (decoded.bits[:, :, None] == frames.bits[:, None]).all(-1).any(-1)
    right, false = (decoded.scores[decoded.valid & each] for each in (sent, ~sent))
    assert len(false) >= 5 and (right[:, None] > false).float().mean() > 0.9
    assert decoded.scores[~decoded.valid].isneginf().all()


def test_a_user_is_detected_by_a_close_estimate_in_one_of_its_slots():
    link = link_of(4)
    frames = link.simulate(20, [0])
    own = [link.encoder.graph.slot_map()(each) for each in words_of(frames.bits)]
    slots = torch.tensor([own[0][0], own[1][2], own[2][1], min({0, 1, 2, 3} - {*own[3]})])
    estimates = frames.gains[0] * torch.tensor([1.4, -1, 1.6, 1])[:, None]
    assert link.detected(frames, (slots, estimates)).tolist() == [True, True, False, False]


@pytest.mark.parametrize("receiver", BLIND)
def test_a_user_whose_copies_all_hold_a_wrong_bit_is_detected_but_not_decoded(receiver):
    link = link_of(1, receiver)
    link.receiver.front_end = Rescaled()  # the estimates must not depend on its n0
    frames = link.simulate(30, [0])
    y = frames.y.clone()
    y[:, :: link.encoder.graph.symbols] *= -1
    assert diffura.trace(link, replace(frames, y=y), "lost").stage.tolist() == ["not decoded"]


@pytest.mark.parametrize("receiver", [*BLIND, IdealPeeling, KnownChannels])
def test_a_trace_ends_with_the_list_and_the_noise(receiver):
    link = link_of(8, receiver, SlotGraph(40, 12))
    steps = diffura.trace(link, link.simulate(25, [0]))
    assert steps.found.tolist()[-2:] == [8, 8] and 0.8 < steps.residual_energy.iloc[-1] < 1.3


def test_a_subclassed_message_test_leaves_the_kernel():
    class Strict(MessageTest):
        def shift(self, statistics):
            return super().shift(statistics) - torch.tensor([0, 100.0])

    link = link_of(2, statistics=True)
    link.receiver.tests["all"]["response"] = Strict()
    assert lists(link.receive(link.simulate(25, [0]))) == [[]]


def test_the_enhanced_unroll_is_differentiable_in_the_samples_at_every_step():
    link = link_of(20, EnhancedReceiver, SlotGraph(40, 12))
    frames = link.simulate(16, [0])
    with plain_torch():
        (expected,) = link.receiver.unroll(frames.y, frames.n0)
        y = frames.y.requires_grad_()
        (attempts,) = link.receiver.unroll(y, frames.n0)
    assert [each.words for each in attempts] == [each.words for each in expected]
    (gradient,) = torch.autograd.grad(attempts[1].outputs.abs().sum(), y)
    assert gradient.isfinite().all() and gradient.any()


def test_the_gradient_of_whitening_matches_finite_differences():
    samples, change = torch.randn(2, 1, 9, 3, generator=generator("white"), dtype=torch.float64)

    def products(white):  # they do not depend on how the components are turned
        return (white @ white.mT).pow(3).sum()

    ends = [products(whiten(samples + step * change, 0.5).white) for step in (1e-6, -1e-6)]
    sets = whiten(samples.clone(), 0.5)
    products(differentiable(sets, samples.requires_grad_()).white).backward()
    torch.testing.assert_close(
        (samples.grad * change).sum(), (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=0
    )
