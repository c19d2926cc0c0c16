"""The response, the weighted sightings, their loss, and the shipped weights for impulses."""

from functools import partial

import pytest
import torch

import diffura
from diffura.channels import AWGN
from diffura.configuration import Setup
from diffura.kernels import plain_torch
from diffura.parameters import Bounded, Gate, Response, learnables
from diffura.parameters.smoothing import smoothed
from diffura.schemes.metrics import same_messages
from diffura.schemes.skp import (
    BiGAMPSettings,
    Cancellation,
    EnhancedReceiver,
    SKPReceiver,
    assemble,
)
from diffura.schemes.skp.lists import Lists
from diffura.schemes.skp.trials import Packets
from diffura.seeding import generator, random_bits

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")


def small_link(on, steps=20, enhanced=False):
    amp = BiGAMPSettings(feedback_every=10, wrap=4, adaptive=on)
    rules = Cancellation(sightings=2, patience=2, weighted=on)
    kind = EnhancedReceiver if enhanced else partial(SKPReceiver, cancellation=rules)
    sizes = {"message_bits": 32, "channel_uses": 1000, "segments": 3, "segment_length": 12}
    receiver = partial(kind, steps=steps, amp=amp)
    return assemble(users=4, channel=AWGN(), receiver=receiver, generators=[23, 33], **sizes)


@pytest.mark.parametrize("plain", [False, True])
def test_untrained_functions_give_the_papers_lists(plain):
    frames = small_link(False).simulate(3, range(2))
    with plain_torch(plain):
        paper, untrained = (small_link(on).receive(frames) for on in (False, True))
    assert paper.valid.any()
    assert torch.equal(paper.bits, untrained.bits)


def test_a_packet_is_accepted_once_when_its_weights_reach_the_threshold():
    receiver, words = small_link(True).receiver, random_bits((1, 1, 4, 32), generator("words"))
    passed, pending = torch.ones(1, 1, 4, dtype=torch.bool), torch.zeros(1, 2, 0, dtype=torch.long)
    weights = torch.tensor([[[9.0, 1.0, 0.7, 0.1]]])
    packets, rounds = Packets(words, passed, Gate(passed, None), weights.log()), []
    for _ in range(4):
        _, accepted, pending = receiver.accept(packets, Lists.empty(1, 4, 32, "cpu"), pending)
        rounds.append(accepted[0].nonzero().flatten().tolist())
    assert rounds == [[0], [1], [2], []]


def test_jittered_runs_estimate_the_gradient_of_a_staircase():
    ramp, response, other = Bounded("ramp", 1.0, -9, 9, 4), Response(1, 1, 0), Response(1, 1, 0)

    def stairs(_pair):
        height = 3 * ramp.value().mean() + response.value() @ torch.tensor([0.5, -0.25])
        return (20 * height.detach()).round() / 20 + other.value().sum()

    loss = smoothed(stairs, [ramp, response], 600, generator("stairs"))
    loss.backward()
    assert loss.item() == pytest.approx(3, abs=0.01)
    assert ramp.raw.grad.sum().item() == pytest.approx(3, abs=0.7)
    assert response.raw.grad.tolist() == pytest.approx([0.5, -0.25], abs=0.1)
    assert other.raw.grad.tolist() == pytest.approx([1, 1], abs=1e-3)
    assert ramp.value().tolist() == [1] * 4


@pytest.mark.parametrize(("enhanced", "plain"), [(False, False), (True, False), (False, True)])
def test_the_loss_of_whole_trials_reaches_every_constant(enhanced, plain):
    link = small_link(True, 8, enhanced)
    with plain_torch(plain):
        link.loss(link.simulate(5, range(2))).backward()
    for name, part in learnables(link).items():
        assert 0 < part.raw.grad.norm() < torch.inf, name


@pytest.mark.parametrize("words", ["receiver=learned receiver.steps=30", "receiver=enhanced"])
def test_shipped_weights_decode_impulses_where_gaussian_noise_would_leave_nothing(words):
    link = diffura.build("scheme=skp", "channel=impulsive", "users=10", *words.split())
    frames = link.simulate(-1.5, [0])
    assert same_messages(link.receive(frames).bits, frames.bits).any(1).sum() >= 9


@pytest.mark.parametrize("channel", ["channel=awgn", "channel.adc_bits=2"])
def test_shipped_weights_are_fine_tuned_on_their_own_schedule(channel):
    setup = Setup.from_words(["scheme=skp", "receiver=learned", channel])
    assert setup.for_training().plain("receiver.amp") == setup.plain("receiver.amp")
    assert setup.for_training().config.receiver.steps == 50
