from dataclasses import replace

import numpy as np
import pytest
import torch

import diffura
from diffura import DiffuraError
from diffura.bits import int_to_bits
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.cs_ldpc.design.analysis import (
    collision_share,
    collisions,
    detector_convergence,
)
from diffura.seeding import generator

SMALL = (
    "scheme=cs_ldpc users=6 scheme.message_bits=40 scheme.preamble_bits=8 "
    "scheme.preamble_length=32 scheme.channel_uses=200 channel.antennas=16"
)


def build(*words):
    return diffura.build(*SMALL.split(), *words)


def as_set(bits):
    return {tuple(row) for row in bits.tolist()}


def listed(decoded, frame=0):
    return as_set(decoded.bits[frame][decoded.valid[frame]])


@torch.no_grad()
def forced(link, preambles, ebn0_db=15.0, edit=lambda bits: None):
    """A frame whose users have these first windows, and channels of exactly average energy."""
    frames = link.simulate(ebn0_db, [0], seed=1)
    frames.bits[0, :, :8] = int_to_bits(torch.tensor(preambles), 8)
    frames.bits[0, :, 8:12] = int_to_bits(torch.arange(link.users), 4)
    edit(frames.bits[0])
    gains = 4 * torch.linalg.qr(frames.gains[0].mT).Q.mT[None]
    signal = link.channel.superpose(link.encoder(frames.bits), gains)
    return replace(frames, y=link.channel.add_noise(signal, frames.n0, generator(1)), gains=gains)


@pytest.mark.parametrize("modulation, symbols", [("bpsk", 64), ("qpsk", 32)])
@torch.no_grad()
def test_a_codeword_is_a_column_and_an_interleaved_ldpc_word(modulation, symbols):
    link = build(f"scheme.modulation={modulation}", "scheme.power_split=0.3")
    bits = forced(link, [5, 5, 6, 7, 8, 9]).bits
    x, encoder = link.encoder(bits)[0], link.encoder
    assert torch.allclose(x.abs().square().sum(-1), torch.tensor(40.0))
    assert torch.allclose(x[0, :32], 12**0.5 * encoder.codebook.dense()[:, 5])
    used = x[:, 32:] != 0
    assert (used.sum(-1) == symbols).all()
    assert torch.equal(used[0], used[1]) and not torch.equal(used[0], used[2])
    data = torch.view_as_real(x[0, 32:][encoder.positions(torch.tensor(5))])
    word = (data[:, : 64 // symbols] < 0).flatten().numpy()
    assert not (grow_parity_check(64, 32) @ word % 2).any()
    assert word[encoder.code.message_positions].tolist() == bits[0, 0, 8:].tolist()


@pytest.mark.parametrize(
    "preambles, retransmissions",
    [
        ([1, 2, 3, 4, 5, 6], 0),
        ([9, 9, 3, 4, 5, 6], 2),
        ([9, 9, 9, 4, 5, 6], 3),
        ([9, 9, 9 + 16, 9 + 16, 5, 6], 4),  # the common parts agree, so the channels must splice
    ],
)
def test_forced_collisions_are_resolved_spliced_and_paid_for(preambles, retransmissions):
    link = build()
    frames = forced(link, preambles)
    decoded = link.receive(frames)
    assert listed(decoded) == as_set(frames.bits[0])
    metrics = {name: (r[0] / r[1]).item() for name, r in link.measure(frames, decoded).items()}
    assert metrics["extra_uses"] == (32 if retransmissions else 0)
    assert metrics["extra_energy"] == pytest.approx(retransmissions / 6 * 32 / 96)
    assert metrics["collided"] == pytest.approx(retransmissions / 6)


def test_users_that_collide_twice_slide_twice():
    link = build()
    frames = forced(link, [9, 9, 3, 4, 5, 6], edit=lambda b: b[1, 8:13].copy_(b[0, 8:13]))
    decoded = link.receive(frames)
    assert decoded.rounds.item() >= 2
    assert listed(decoded) == as_set(frames.bits[0])


def test_without_the_protocol_only_collided_users_are_lost():
    link = build("receiver=no_colli_avoid")
    frames = forced(link, [9, 9, 3, 4, 5, 6])
    for decoded in (link.receive(frames), build().receiver(frames.y, frames.n0)):
        assert as_set(frames.bits[0, 2:]) <= listed(decoded) < as_set(frames.bits[0])


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@pytest.mark.parametrize("preambles", [[9, 9, 3, 3, 5, 6], [9, 9, 9, 4, 5, 6]])
def test_enhanced_separates_collided_users_without_feedback(preambles, modulation):
    link = build("receiver=enhanced", f"scheme.modulation={modulation}")
    frames = forced(link, preambles, 5.0)
    assert listed(link.receiver(frames.y, frames.n0)) == as_set(frames.bits[0])


@torch.no_grad()
def test_the_joint_update_reaches_the_channel_error_of_a_known_codeword():
    errors = []
    for name in ("no_joint", "joint"):
        link = build(f"receiver={name}")
        frames = link.simulate(5.0, range(6), seed=1)
        error, energy = link.measure(frames, link.receive(frames))["nmse_db"]
        errors.append((error.sum() / energy.sum()).item())
    assert errors[1] == pytest.approx(frames.n0 / 40, rel=0.25)
    assert errors[0] > 2.5 * errors[1]


@pytest.mark.parametrize(
    "words",
    ["receiver=paper", "receiver.detector.method=amp", "receiver=enhanced", "receiver=genie"],
)
@torch.no_grad()
def test_lists_are_sane_and_do_not_depend_on_backend_or_batch(words):
    link = build(words)
    frames = link.simulate(-2.0, range(2), seed=1)
    together = link.receive(frames)
    with plain_torch():
        alone = link.receive(link.simulate(-2.0, [1], seed=1))
    assert listed(together, 1) == listed(alone) and len(listed(alone)) >= 4
    for ebn0_db in (40.0, 100.0):
        frames = forced(link, [1, 2, 3, 4, 5, 6], ebn0_db)
        assert listed(link.receive(frames)) == as_set(frames.bits[0])
    assert not link.receive(link.simulate(-20.0, [0], seed=1)).valid.any()
    if "genie" not in words:
        assert not link.receiver(0 * frames.y, 0.1).valid.any()
        equal = forced(link, [1, 1, 3, 4, 5, 6], edit=lambda bits: bits[1].copy_(bits[0]))
        decoded = link.receive(equal)
        assert listed(decoded) == as_set(equal.bits[0]) and decoded.valid.sum() == 5


@pytest.mark.parametrize("words", ["receiver=paper", "receiver=enhanced"])
def test_every_constant_gets_a_gradient(words):
    link = build(words, "receiver.steps=4", "receiver.detector.steps=5")
    for ebn0_db in (13.0, -5.0, 30.0, -25.0):
        link.zero_grad()
        link.loss(link.simulate(ebn0_db, [0], seed=1)).backward()
        for name, part in learnables(link).items():
            assert part.raw.grad is None or part.raw.grad.isfinite().all(), name
            assert ebn0_db != 13 or part.raw.grad.abs().sum() > 0, name


def test_a_rank_deficient_code_from_a_file_sets_the_message_length(tmp_path):
    matrix = grow_parity_check(61, 25, [2, 3, 4])
    np.savez(tmp_path / "code.npz", H=np.vstack([matrix, matrix[0] ^ matrix[1]]))
    word = f"scheme.parity_check={tmp_path / 'code.npz'}"
    link = build(word, "scheme.message_bits=null")
    frames = forced(link, [1, 2, 3, 4, 5, 6])
    assert link.message_bits == 33 and listed(link.receive(frames)) == as_set(frames.bits[0])
    with pytest.raises(DiffuraError, match="message_bits is 33, not 40"):
        build(word)


@pytest.mark.parametrize(
    "word, cause",
    [
        ("channel=awgn", "channel=rayleigh"),
        ("scheme.channel_uses=90", "at least 96"),
        ("scheme.modulation=8psk", "bpsk, qpsk"),
        ("scheme.power_split=1.5", "power_split"),
        ("scheme.window_slide=8", "window_slide"),
        ("receiver.protocol.rounds=9", "after 8 slides"),
        ("receiver.detector.method=omp", "edge, edge_full, amp"),
        ("scheme.lifting=24", "give scheme.parity_check"),
    ],
)
def test_bad_settings_are_named(word, cause):
    with pytest.raises(DiffuraError, match=cause):
        build(word)


def test_a_wrong_answer_on_the_feedback_link_is_named():
    link = build()
    frames = forced(link, [9, 9, 3, 4, 5, 6])
    with pytest.raises(DiffuraError, match=r"shape \[32, 16\]"):
        link.receiver(frames.y, frames.n0, [lambda flagged: frames.y[0]])


def test_the_analyses_agree_with_their_simulations():
    assert collision_share(50, 12) == pytest.approx(0.0119, abs=5e-5)
    link = build("users=12")
    by_slide, splices = (table.rows for table in collisions(link))
    assert by_slide[0]["simulated"] == pytest.approx(by_slide[0]["exact"], rel=0.05)
    assert by_slide[1]["simulated"] == pytest.approx(by_slide[1]["exact"], rel=0.2)
    assert splices[0]["simulated"] == pytest.approx(splices[0]["paper_63"], rel=0.5)
    rows = detector_convergence(link, 10, steps=12, frames=1).rows
    assert rows[11]["nmse_db"] < rows[0]["nmse_db"] - 10
    assert rows[11]["nmse_db"] == pytest.approx(rows[23]["nmse_db"], abs=1.5)


def test_a_quasi_cyclic_base_matrix_is_lifted(tmp_path):
    (tmp_path / "base.txt").write_text("0 0 0 0 0 -1\n0 1 2 3 -1 0\n0 2 4 -1 8 10\n")
    words = (f"scheme.parity_check={tmp_path / 'base.txt'}", "scheme.message_bits=null")
    link = build(*words, "scheme.lifting=11")
    frames = forced(link, [1, 2, 3, 4, 5, 6])
    assert link.encoder.code.length == 66 and listed(link.receive(frames)) == as_set(frames.bits[0])
