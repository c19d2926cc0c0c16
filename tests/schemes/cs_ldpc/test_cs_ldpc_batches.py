"""The torch path takes a batch through each step together, and gives each frame its own list."""

from dataclasses import replace

import pytest
import torch

import diffura
from diffura.bits import int_to_bits
from diffura.codes import interleavers
from diffura.inference.mimo.detection import AntennaDetector
from diffura.kernels import plain_torch
from diffura.schemes.cs_ldpc.enhanced.lmmse import Pending
from diffura.schemes.cs_ldpc.link import Senders
from diffura.seeding import generator

SMALL = (
    "scheme=cs_ldpc users=8 scheme.message_bits=40 scheme.preamble_bits=7 "
    "scheme.preamble_length=32 scheme.channel_uses=150 channel.antennas=8 receiver.steps=6"
)
AMP = "receiver.detector.method=amp"


def build(words=""):
    return diffura.build(*SMALL.split(), *words.split())


def lists(decoded):
    pairs = zip(decoded.bits, decoded.valid, strict=True)
    return [sorted(bits[valid].tolist()) for bits, valid in pairs]


@torch.no_grad()
def mixed(link):
    """Noisy frames: in one two pairs collide and end alike, and in two some or all have faded."""
    frames = link.simulate(0.0, range(6), seed=2)
    frames.bits[1, :4, :7] = int_to_bits(torch.tensor([9, 9, 9 + 16, 9 + 16]), 7)
    frames.gains[1] = 3 * torch.linalg.qr(frames.gains[1]).Q
    frames.gains[2] *= 0.01
    frames.gains[3, :3] *= torch.tensor([[0.01], [0.4], [0.5]])
    signal = link.channel.superpose(link.encoder(frames.bits), frames.gains)
    return replace(frames, y=link.channel.add_noise(signal, frames.n0, generator(2)))


@pytest.mark.parametrize(
    "words",
    [
        "",
        f"{AMP} scheme.modulation=qpsk",
        f"receiver=no_sic {AMP}",
        "receiver=enhanced",
        "receiver=genie",
    ],
)
@torch.no_grad()
def test_a_batch_gives_the_lists_and_metrics_of_its_frames_alone(words):
    link = build(words)
    frames = mixed(link)
    alone = link.receive(frames)
    with plain_torch():
        together = link.receive(frames)
    assert lists(together) == lists(alone)
    assert len({len(each) for each in lists(alone)}) >= 3
    metrics = [link.measure(frames, each) for each in (together, alone)]
    torch.testing.assert_close(*metrics, rtol=2e-2, atol=1e-3)


@pytest.mark.parametrize("plain", [True, False])
@torch.no_grad()
def test_each_frame_has_its_own_callback_which_hears_only_its_own_preambles(plain):
    link = build(AMP)
    frames = mixed(link)
    senders, heard = Senders(link, frames), [[] for _ in frames.y]

    def callback(frame):
        def answer(flagged):
            heard[frame].append(flagged.tolist())
            return senders([frame], flagged[None])[0].numpy()

        return answer

    with plain_torch(plain):
        decoded = link.receiver(frames.y, frames.n0, [callback(i) for i in range(len(frames.y))])
    expected = link.receive(frames)
    assert lists(decoded) == lists(expected)
    assert [len(each) for each in heard] == expected.rounds.tolist()
    assert {9, 25} <= set(heard[1][0]) and not heard[2]
    assert all(min(flagged) >= 0 for each in heard for flagged in each)


def test_finished_frames_leave_the_batch(monkeypatch):
    link, sizes = build(AMP), []
    step = link.receiver.decoder.step

    def counted(state, index):
        sizes.append((index, len(state.posterior)))
        return step(state, index)

    monkeypatch.setattr(link.receiver.decoder, "step", counted)
    with plain_torch():
        link.receive(mixed(link))
    passes = [frames for index, frames in sizes if index == 0]
    assert passes[0] == 6 > sizes[1][1] and passes[-1] < sizes[1][1]


@pytest.mark.parametrize("words", [AMP, "receiver=enhanced"])
def test_the_loss_and_gradient_of_a_batch_are_the_means_over_its_frames(words):
    link = build(f"{words} receiver.steps=3 receiver.detector.steps=4")

    def gradient(loss):
        parts = torch.autograd.grad(loss, list(link.parameters()), materialize_grads=True)
        return torch.cat([each.flatten() for each in (loss, *parts)])

    alone = sum(link.loss(link.simulate(0.0, [index])) for index in range(3)) / 3
    frames = link.simulate(0.0, range(3))
    with plain_torch():
        together = gradient(link.loss(frames))
    torch.testing.assert_close(together, gradient(alone), rtol=2e-2, atol=1e-3)
    last = link.receiver.unroll(frames.y, frames.n0)[2]
    assert last.posteriors.shape == (3, len(last.preambles), link.encoder.code.length)


def test_interleavers_past_the_table_are_the_same(monkeypatch):
    preambles = torch.tensor([[3, 15, 3], [0, 7, 1]])
    stored = interleavers.Interleavers(16, 50, 20)
    monkeypatch.setattr(interleavers, "MAX_TABLE_ROWS", 8)
    drawn = interleavers.Interleavers(16, 50, 20)
    assert drawn.table is None and torch.equal(drawn(preambles), stored(preambles))
    assert torch.equal(
        drawn(preambles)[1, 1], torch.randperm(50, generator=generator("interleaver", 7))[:20]
    )


@pytest.mark.parametrize("receiver", ["paper", "enhanced"])
@torch.no_grad()
def test_a_step_compiles_as_one_graph(receiver):
    link = build(f"receiver={receiver} scheme.modulation=qpsk")
    frames, encoder = link.simulate(5.0, range(2)), link.encoder
    y, preambles = frames.y, encoder.window(frames.bits)

    def second_posterior(wrap):
        if receiver == "paper":
            decoder, positions = link.receiver.decoder, encoder.positions(preambles)
            state = decoder.start(AntennaDetector(y[:, 32:], frames.n0, frames.gains, positions, 2))
        else:
            decoder, pending = link.receiver.turbo, Pending(preambles, frames.gains, preambles >= 0)
            state = decoder.start(y, frames.n0, pending, y.mT[:, :0], y[:, :0])
        return wrap(decoder.step)(decoder.step(state, 0), 1).posterior

    with plain_torch():
        compiled = second_posterior(lambda f: torch.compile(f, fullgraph=True, backend="eager"))
        torch.testing.assert_close(compiled, second_posterior(lambda step: step))
