"""The search of crowded frames."""

import pytest
import torch

import diffura
from diffura.errors import DiffuraError
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.metrics import same_messages
from diffura.schemes.skp import PursuitSettings
from diffura.seeding import generator, random_bits

SMALL = (
    "scheme=skp receiver=enhanced scheme.message_bits=64 scheme.channel_uses=2400 "
    "scheme.crc_bits=5 scheme.generators=[23,33] receiver.steps=10 receiver.amp.wrap=8 "
    "receiver.search.rounds=1 receiver.search.audits=0 receiver.pursuit.relays=0"
)
TWO = "scheme.segments=2 scheme.segment_length=18 scheme.even_rows=true"
THREE = "scheme.segments=3 scheme.segment_length=13"
EAGER = "receiver.pursuit.least_load=0 receiver.pursuit.relays=1"


def build(*words):
    return diffura.build(*" ".join([SMALL, *words]).split())


def found(link, frames):
    decoded = link.receive(frames)
    return (same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).any(1).sum().item()


@pytest.mark.parametrize("layout", [f"{TWO} users=36", f"{THREE} users=36"], ids=["two", "three"])
@torch.no_grad()
def test_it_decodes_a_crowd_on_which_one_trial_stalls(layout):
    link, without = build(layout), build(layout, "receiver.pursuit=null")
    frames = link.simulate(7.0, range(4))
    assert found(without, frames) < 0.75 * 4 * link.users
    assert found(link, frames) > 0.85 * 4 * link.users


@pytest.mark.parametrize("layout", [TWO, THREE], ids=["two", "three"])
@torch.no_grad()
def test_frames_that_end_at_different_times_keep_their_own_lists(layout):
    link = build(layout, "users=6 receiver.search.rounds=6", EAGER)
    senders = [2, 6, 0, 5]
    bits = random_bits((4, 6, 64), generator("batch"))
    sending = torch.arange(6) < torch.tensor(senders)[:, None]
    y = link.channel(link.encoder(bits) * sending[..., None], 0.1, generator("noise"))
    with plain_torch(), torch.device("meta"):
        decoded = link.receiver(y, 0.1)
    for frame, count in enumerate(senders):
        listed = decoded.bits[frame][decoded.valid[frame]]
        assert sorted(listed.tolist()) == sorted(bits[frame, :count].tolist())


def test_only_a_crowded_link_pursues():
    assert not build(THREE, "users=19").receiver.pursuit.crowded
    assert build(THREE, "users=20").receiver.pursuit.crowded


@pytest.mark.parametrize("word", ["rounds=0", "damping=2", "exact_rows=3", "relays=-1"])
def test_a_bad_setting_is_named(word):
    with pytest.raises(DiffuraError, match=f"receiver.pursuit.{word.partition('=')[0]}"):
        build(THREE, "users=2", f"receiver.pursuit.{word}")


@torch.no_grad()
def test_relays_free_the_frames_that_a_short_pursuit_leaves_stalled():
    short = f"{THREE} users=36 receiver.pursuit.rounds=1"
    once, relayed = build(short), build(short, "receiver.pursuit.relays=3")
    frames = once.simulate(7.0, range(4))
    assert found(relayed, frames) >= found(once, frames) + 15


def rounds(link, frames, count=2):
    """The posteriors and the counters after some rounds, always from the same start."""
    pursuit, source = link.receiver.pursuit, generator("rounds")
    with torch.no_grad():
        y, noise = link.encoder.to_matrix(frames.y, frames.n0)
        state = pursuit.start(y, 0.5 + noise, link.receiver.first_round(y, 1.0, source), source)
        for index in range(count):
            state = pursuit(state, index)
    return state.terms.posterior, state.work, state.most, torch.tensor(state.resting)


def same(first, second):
    return all(a.shape == b.shape and a.equal(b) for a, b in zip(first, second, strict=True))


def test_each_constant_is_its_key_and_acts_and_an_untrained_response_does_not():
    crowd = f"{THREE} users=36 receiver.pursuit.settled_evidence=2"
    link = build(crowd, "receiver.pursuit.adaptive=true")
    frames, pursuit = link.simulate(7.0, [0]), link.receiver.pursuit
    plain = rounds(build(crowd), frames, 1)
    torch.testing.assert_close(rounds(link, frames, 1), plain, atol=1e-2, rtol=1e-2)
    before, keys = rounds(link, frames), vars(PursuitSettings(settled_evidence=2))
    for name, part in learnables(pursuit).items():
        raw = part.raw.detach().clone()
        assert keys.get(name) in (None, pytest.approx(part.value().flatten()[0].item()))
        for value in [raw + 0.1] if name == "response" else [part.low, part.high]:
            part.assign(value)
            if changed := not same(rounds(link, frames), before):
                break
        assert changed, name
        part.raw.data = raw


def test_the_loss_prices_proposals_that_find_nobody(monkeypatch):
    link = build(THREE, "users=36 receiver.pursuit.steps=1 receiver.pursuit.proposals=15")
    proposals = link.requires_grad_(False).receiver.pursuit.proposals.requires_grad_()
    monkeypatch.setattr(
        "diffura.schemes.skp.link.nearest_term_miss", lambda *_, truth: torch.ones(1)
    )
    link.loss(link.simulate(3.0, [0], stream="train")).backward()
    assert proposals.raw.grad > 0
    assert proposals().item() == pytest.approx(15)
