"""The learned priors and tests, the loss along a whole decoding, and the shipped weights."""

import pytest
import torch

import diffura
from diffura.inference.activity.edge import Activity
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.cs_ldpc.link import Senders
from diffura.schemes.metrics import same_messages

SMALL = (
    "scheme=cs_ldpc channel=cell users=8 scheme.message_bits=40 scheme.preamble_bits=7 "
    "scheme.preamble_length=32 scheme.channel_uses=150 channel.antennas=8 receiver.steps=4 "
    "receiver.detector.steps=6"
)
PRIOR = "receiver.detector.components=3 receiver.detector.covariance=true"
AMP, ENHANCED = "receiver.detector.method=amp", "receiver=enhanced receiver.pretrained=null"
MODULES = {
    "": PRIOR,
    AMP: f"{PRIOR} receiver.detector.adaptive=true receiver.protocol.adaptive=true",
    ENHANCED: f"{PRIOR} receiver.detector.adaptive=true",
}


def build(words):
    return diffura.build(*SMALL.split(), *words.split())


def lists(decoded):
    pairs = zip(decoded.bits, decoded.valid, strict=True)
    return [sorted(bits[valid].tolist()) for bits, valid in pairs]


@pytest.mark.parametrize("words", MODULES)
@torch.no_grad()
def test_untrained_modules_leave_the_lists_as_they_are(words):
    plain, extended = build(words), build(f"{words} {MODULES[words]}")
    frames = plain.simulate(5.0, range(3))
    expected = lists(plain.receive(frames))
    assert all(expected) and lists(extended.receive(frames)) == expected


@pytest.mark.parametrize("words", [AMP, ENHANCED])
def test_the_loss_of_later_passes_reaches_every_constant_and_takes_batches(words):
    link = build(f"{words} {MODULES[words]} receiver.loss_passes=3")
    with torch.no_grad():
        frames = link.simulate(2.0, range(2))
        alone = sum(link.loss(link.simulate(2.0, [index])) for index in range(2)) / 2
    with plain_torch():
        loss = link.loss(frames)
        loss.backward()
    torch.testing.assert_close(loss, alone, rtol=5e-2, atol=1e-2)
    for name, part in learnables(link.receiver).items():
        assert part.raw.grad.isfinite().all(), name
        # The likelihood is flat in these until the others have moved.
        assert part.raw.grad.any() or name.endswith(("log_weights", "rotation")), name


def test_the_soft_values_follow_the_feedback_and_the_cancellation():
    link = build(f"{AMP} receiver.loss_passes=3 receiver.protocol.collision_threshold=0.5")
    frames = link.simulate(0.0, range(3))
    detections, passes = link.receiver.unroll_passes(frames.y, frames.n0, Senders(link, frames))
    assert [each.searched is None for each in detections] == [True, False]
    assert 1 < len(passes) <= 3 and passes[1].valid.sum() < passes[0].valid.sum()


@pytest.mark.parametrize(("receiver", "most_missed"), [("learned", 10), ("enhanced", 5)])
@torch.no_grad()
def test_the_shipped_weights_find_shadowed_users(receiver, most_missed):
    link = diffura.build("scheme=cs_ldpc", "channel=cell", f"receiver={receiver}")
    frames = link.simulate(5.0, range(2))
    decoded = link.receive(frames)
    found = (same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).any(1)
    assert (~found).sum() <= most_missed


@torch.no_grad()
def test_the_protocol_and_the_unroll_still_serve_one_frame():
    link = build(AMP)
    encoder, receiver, frames = link.encoder, link.receiver, link.simulate(5.0, range(2))
    unrolled = receiver.unroll(frames.y, frames.n0)
    assert isinstance(unrolled, list) and [each.log_odds.shape for each in unrolled] == [(128,)] * 2

    def activity(columns, active, gains):
        mean = torch.zeros(len(columns), 8, dtype=torch.complex64)
        heard = torch.isin(columns, torch.tensor(active))
        mean[heard] = torch.tensor(gains, dtype=mean.dtype)[:, None]
        return Activity(20.0 * heard - 10, mean, torch.full((len(columns),), 0.01))

    def listen(flagged, columns):
        assert flagged.tolist() == [9] and columns.tolist() == list(range(72, 80))
        return activity(columns, [73, 78], [1.0, 0.9])

    first = activity(torch.arange(128), [3, 9], [1.0, 1.9])
    assert receiver.protocol.screen(first, 8).collided.hard.tolist() == [False, True]
    preambles, gains, _, resent = receiver.protocol.resolve(first, 8, encoder, listen)
    assert preambles.tolist() == [3, 9, 9] and resent.tolist() == [False, True, True]
    assert gains.shape == (3, 8)
