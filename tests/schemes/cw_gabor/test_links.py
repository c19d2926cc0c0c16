import itertools
import math
from functools import partial

import pytest
import torch

import diffura
from diffura.channels import AWGN, Multipath, Rayleigh
from diffura.codebooks import DFTCodebook, GaborCodebook, GaussianCodebook
from diffura.errors import DiffuraError
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes import cw_gabor as cw
from diffura.schemes.cw_gabor.paper.sourced import activity_update, section_update
from diffura.schemes.metrics import same_messages
from diffura.seeding import generator, random_bits

CHANNELS = {"awgn": AWGN(), "awgn x 2": AWGN(2), "rayleigh": Rayleigh(4), "paths": Multipath(4, 2)}
SEARCH = cw.SearchSettings(symbols=32, budget=1024, retries=1)
ENHANCED = partial(cw.EnhancedReceiver, steps=6, search=SEARCH)
UNSOURCED = partial(cw.assemble, symbol_bits=8, length=97)
SOURCED = partial(cw.assemble_sourced, configured_users=6, sections=7, message_symbols=4, length=97)
KINDS = {
    "paper": (UNSOURCED, partial(cw.ConstantWeightReceiver, steps=20, threshold=0.01)),
    "enhanced": (UNSOURCED, ENHANCED),
    "sourced": (SOURCED, partial(cw.SourcedReceiver, steps=12)),
    "sourced, enhanced": (SOURCED, ENHANCED),
    "ppm": (partial(SOURCED, sections=4), partial(cw.SourcedReceiver, steps=12)),
    "ppm, enhanced": (partial(SOURCED, sections=4), ENHANCED),
}


def small(kind, channel="awgn", users=2, codebook=None, **scheme):
    assemble, receiver = KINDS[kind]
    codebook = codebook or partial(GaborCodebook, spacing=CHANNELS[channel].taps)
    parts = {"channel": CHANNELS[channel], "receiver": receiver, "codebook": codebook}
    return assemble(users=users, **parts, **scheme)


def missed(link, ebn0_db, frames=2):
    sent = link.simulate(ebn0_db, range(frames))
    decoded = link.receive(sent)
    matches = same_messages(decoded.bits, sent.bits) & decoded.valid[..., None]
    if sent.senders is not None:
        matches &= decoded.senders[..., None] == sent.senders[:, None]
    assert decoded.valid.sum(1).max() <= link.users
    return int((~matches.any(1)).sum())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channel", list(CHANNELS)[1:])
def test_every_receiver_decodes_on_every_channel(kind, channel):
    link = small(kind, channel)
    assert missed(link, 12) == missed(link, 40, 1) == 0
    assert missed(link, -20, 1) == 2
    silence = torch.zeros(1, link.channel_uses, link.antennas, dtype=torch.complex64)
    assert not link.receiver(silence, 0.1).valid.any()


@pytest.mark.parametrize(
    ("kind", "channel", "blocks"),
    [
        ("paper", "awgn", {"blocks": 2}),
        ("enhanced", "rayleigh", {"blocks": 2}),
        ("sourced", "awgn", {}),
        ("sourced, enhanced", "paths", {}),
    ],
)
def test_a_batch_in_torch_gives_the_lists_of_the_kernels(kind, channel, blocks):
    link = small(kind, channel, users=3, **blocks)
    frames = link.simulate(5 if channel == "awgn" else 1, range(4))
    fused = link.receive(frames)
    with plain_torch():
        plain = link.receive(frames)
    assert fused.valid.any()
    for frame in range(4):
        assert sorted(plain.bits[frame].tolist()) == sorted(fused.bits[frame].tolist())


@pytest.mark.parametrize("kind", ["enhanced", "sourced, enhanced"])
def test_the_loss_of_a_batch_is_the_mean_of_its_frames(kind):
    link = small(kind, "rayleigh", users=3, **({"blocks": 2} if kind == "enhanced" else {}))
    apart = torch.stack([link.loss(link.simulate(0, [index])) for index in range(3)])
    torch.testing.assert_close(link.loss(link.simulate(0, range(3))), apart.mean())


def test_enhanced_unrolls_to_one_search_for_each_block_of_each_frame():
    link = small("enhanced", "rayleigh", users=3, blocks=2)
    frames = link.simulate(15, range(2))
    sent = link.encoder.code.encode(frames.bits)
    for words, searches in zip(sent, link.receiver.unroll(frames.y, frames.n0), strict=True):
        assert len(searches) == 2
        for block, (passes, found, log_odds, listed) in enumerate(searches):
            expected = words[link.encoder.block_of(words) == block]
            assert sorted(found[listed.hard, 1:].tolist()) == sorted(expected.tolist())
            assert log_odds.shape == listed.soft.shape and log_odds.isfinite().all()
            assert [part.shape for part in passes[0]] == [(0, 6), (1, 5, 256)]
            assert passes[0].log_odds.requires_grad


@pytest.mark.parametrize("codebook", [GaussianCodebook, DFTCodebook])
@pytest.mark.parametrize("kind", ["paper", "sourced"])
def test_other_codebooks_work(kind, codebook):
    assert missed(small(kind, codebook=codebook), 12) == 0


@pytest.mark.parametrize("kind", ["paper", "enhanced"])
def test_equal_messages_are_listed_once(kind):
    link = small(kind, users=3)
    bits = random_bits((1, 2, 24), generator("bits"))[:, [0, 1, 1]]
    decoded = link.receiver(link.channel(link.encoder(bits), 0.01, generator("noise")), 0.01)
    assert sorted(decoded.bits[decoded.valid].tolist()) == sorted(bits[0, :2].tolist())


@pytest.mark.parametrize("kind", ["paper", "enhanced"])
def test_a_frame_of_blocks_with_unknown_loads(kind):
    link = small(kind, "rayleigh", users=7, blocks=5)
    frames = link.simulate(100, [0])
    expected = link.channel.superpose(link.encoder(frames.bits), frames.gains)
    torch.testing.assert_close(frames.y, expected, atol=1e-4, rtol=0)
    both = link.simulate(100, [0, 1])
    torch.testing.assert_close(link.signals(both.bits, both.gains, None), both.y, atol=1e-4, rtol=0)
    assert missed(link, 12) == 0
    assert link.loss(link.simulate(5, [0])).isfinite()


@pytest.mark.parametrize("channel", ["awgn", "rayleigh"])
def test_enhanced_lists_nothing_when_a_low_rate_code_gives_no_candidate(channel):
    link = small("enhanced", channel, sections=10)
    frames = link.simulate(-20, [0])
    assert not link.receive(frames).valid.any()
    assert link.loss(frames).isfinite()


def test_blocks_are_uniform_and_the_mean_energy_is_the_message_length():
    encoder = small("paper", blocks=4).encoder
    x = encoder(random_bits((1, 2000, 24), generator("bits")))[0].unflatten(1, (4, -1))
    energy = x.abs().square().sum(-1)
    assert ((energy > 0).sum(1) == 1).all()
    assert energy.mean(0).tolist() == pytest.approx([6] * 4, rel=0.15)
    assert energy.sum(1).mean() == pytest.approx(24, rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ebn0_db", [-5, 3, 30])
def test_every_constant_has_a_gradient(kind, ebn0_db):
    link = small(kind, "rayleigh" if ebn0_db != 3 else "awgn")
    link.loss(link.simulate(ebn0_db, range(2))).backward()
    for name, constant in learnables(link).items():
        assert constant.raw.grad.isfinite().all(), name
        assert ebn0_db != 3 or constant.raw.grad.any(), name


def test_the_user_and_section_updates_equal_enumeration():
    evidence = 3 * torch.randn(2, 3, generator=generator("evidence")).double()
    sections, activity = activity_update(evidence, math.log(0.3 / 0.7))
    uniform = torch.full_like(evidence, -math.log(3))
    posterior = (evidence + section_update(evidence, uniform, activity - sections)).sigmoid()
    weights = torch.zeros(3, 3, dtype=torch.float64)
    for first, second in itertools.product(range(3), repeat=2):
        weights[first, second] = 0.3 / 9 * (evidence[0, first] + evidence[1, second]).exp()
    total = 0.7 + weights.sum()
    torch.testing.assert_close(activity.sigmoid(), weights.sum() / total)
    torch.testing.assert_close(posterior, torch.stack([weights.sum(1), weights.sum(0)]) / total)


def test_activity_errors_are_counted():
    link = small("sourced")
    frames = link.simulate(12, [0])
    decoded = link.receive(frames)
    decoded.senders[0, 0] = min(set(range(6)) - set(frames.senders[0].tolist()))
    counts = {name: (int(a), int(b)) for name, (a, b) in link.measure(frames, decoded).items()}
    assert counts == {"missed_activity": (1, 2), "false_activity": (1, 4)}


def test_enhanced_beats_paper_and_the_genie_bounds_it():
    words = ("scheme=cw_gabor", "scheme.symbol_bits=10", "scheme.length=127")
    paper, enhanced, genie = (
        missed(diffura.build(*words, f"receiver={name}"), 1.5, 12)
        for name in ("paper", "enhanced", "genie")
    )
    assert genie <= enhanced < paper


def test_a_98_bit_set_decodes():
    link = diffura.build(
        "scheme=cw_gabor", "scheme.sections=11", "scheme.message_symbols=7", "scheme.symbol_bits=14"
    )
    assert (link.message_bits, link.channel_uses) == (98, 431)
    assert missed(link, 6, 1) == 0


@pytest.mark.parametrize(
    ("kind", "settings", "cause"),
    [
        ("paper", {"length": 100}, "prime"),
        ("paper", {"length": 31}, "961 columns, not 1280"),
        ("paper", {"symbol_bits": 2}, "at most 4 symbols"),
        ("paper", {"sections": 3}, "message_symbols <"),
        ("paper", {"blocks": 2, "channel": "paths"}, "blocks=1"),
        ("paper", {"blocks": "many"}, "scheme.blocks"),
        ("sourced", {"users": 7}, "configured_users"),
        ("sourced", {"stride": 100}, "scheme.stride"),
    ],
)
def test_impossible_settings_are_refused(kind, settings, cause):
    with pytest.raises(DiffuraError, match=cause):
        small(kind, **settings)
