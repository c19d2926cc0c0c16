from functools import partial

import pytest
import torch

from diffura.channels import AWGN
from diffura.errors import DiffuraError
from diffura.inference.bilinear.edge_bp import Edges
from diffura.inference.bilinear.pool import Pool
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.metrics import same_messages
from diffura.schemes.skp import (
    BiGAMPSettings,
    Cancellation,
    EnhancedReceiver,
    GenieReceiver,
    Search,
    SKPReceiver,
    assemble,
)
from diffura.schemes.skp.basic_decoder import Beliefs
from diffura.seeding import complex_normal, generator, random_bits

AMP = BiGAMPSettings(feedback_every=10, wrap=12)
PAPER = partial(SKPReceiver, steps=50, amp=AMP, cancellation=Cancellation(sightings=2, patience=5))
ENHANCED = partial(EnhancedReceiver, steps=30, amp=AMP, search=Search(patience=2))
both = pytest.mark.parametrize("receiver", [PAPER, ENHANCED], ids=["paper", "enhanced"])


def small_link(receiver, users=6):
    sizes = {"message_bits": 48, "channel_uses": 2000, "segments": 3, "segment_length": 14}
    code = {"generators": [23, 33], "crc_bits": 4}
    return assemble(users=users, channel=AWGN(), receiver=receiver, **sizes, **code)


def messages(bits, valid=None):
    return sorted((bits if valid is None else bits[valid]).tolist())


@pytest.mark.parametrize("receiver", [PAPER, ENHANCED, GenieReceiver])
@pytest.mark.parametrize(("users", "ebn0_db"), [(1, 6), (6, 40)])
def test_all_messages_come_back(receiver, users, ebn0_db):
    link = small_link(receiver, users)
    frames = link.simulate(ebn0_db, [0])
    decoded = link.receive(frames)
    assert messages(decoded.bits, decoded.valid) == messages(frames.bits[0])


@pytest.mark.parametrize("receiver", [SKPReceiver, EnhancedReceiver])
def test_a_frame_of_the_paper_is_mostly_decoded(receiver):
    link = assemble(users=25, channel=AWGN(), receiver=receiver)
    frames = link.simulate(1.0, [0])
    assert same_messages(link.receive(frames).bits, frames.bits).any(1).sum() >= 23


@both
def test_plain_torch_finds_the_same_list(receiver):
    link = small_link(receiver, 3)
    frames = link.simulate(6, [0])
    with plain_torch():
        plain = link.receive(frames)
    assert messages(plain.bits[0]) == messages(link.receive(frames).bits[0])
    assert messages(link.double().receive(frames).bits[0]) == messages(frames.bits[0])


@both
@pytest.mark.parametrize(("size", "n0"), [(0, 1e-10), (1, 0.1), (1, 100)])
def test_an_empty_channel_gives_an_empty_list(receiver, size, n0):
    y = size * n0**0.5 * complex_normal((1, 2000, 1), generator("noise"))
    assert not small_link(receiver).receiver(y, n0).valid.any()


@both
def test_two_equal_messages_are_listed_once(receiver):
    link = small_link(receiver, 3)
    bits = random_bits((1, 2, 48), generator("equal"))
    y = link.channel(link.encoder(bits[:, [0, 0, 1]]), 0.2, generator("noise"))
    assert messages(link.receiver(y, 0.2).bits[0]) == messages(bits[0])


@both
def test_a_signal_far_above_the_noise_level_stays_finite(receiver):
    y = 1e8 * complex_normal((1, 2000, 1), generator("loud"))
    assert small_link(receiver, 2).receiver(y, 1e-10).valid.sum() <= 2


def test_a_weak_wrong_bit_is_flipped_and_entropy_is_in_bits():
    link = small_link(PAPER)
    encoder, bits = link.encoder, random_bits((2, 48), generator("flip"))
    digits = encoder.index(bits[:, : encoder.index.bits])
    scores = 99.0 * torch.nn.functional.one_hot(digits, encoder.index.radix)
    llr = 40.0 - 80 * encoder.crc(bits)[:, encoder.index.bits :]
    llr[:, 5] *= -1e-6
    llr[1, 9] *= -1
    packets = link.receiver.decide(Beliefs(scores, llr))
    assert packets.checked.tolist() == [True, False]
    assert torch.equal(packets.bits[0], bits[0])
    torch.testing.assert_close(Beliefs(scores, llr).entropy(), torch.ones(2))


@both
def test_every_constant_gets_a_gradient(receiver):
    link = small_link(partial(receiver, steps=12))
    link.loss(link.simulate(3, [0])).backward()
    for name, part in learnables(link).items():
        assert 0 < part.raw.grad.norm() < torch.inf, name


def test_repeats_and_ghosts_leave_the_pool():
    encoder = small_link(ENHANCED).encoder
    patterns, symbols = encoder.factors(random_bits((3, 48), generator("ghosts")))
    edges = Edges.strongest(60 * patterns, patterns.abs(), encoder.index.segments)
    pool = Pool.fresh(edges, 60 * symbols, symbols).select(torch.tensor([0, 0, 1, 2]))
    pool = pool._replace(evidence=torch.tensor([9.0, 8, 7, 6]))
    assert pool.plausible(patterns[[0, 2]].T @ symbols[[0, 2]]).evidence.tolist() == [9, 6]


def test_the_genie_cannot_decode_a_recording():
    with pytest.raises(DiffuraError, match="only in simulation"):
        small_link(GenieReceiver).receiver(torch.zeros(1, 2000, 1, dtype=torch.complex64), 1.0)
