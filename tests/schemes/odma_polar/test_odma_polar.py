import cmath

import pytest
import torch

import diffura
from diffura.conventions import noise_variance
from diffura.errors import DiffuraError
from diffura.evaluation.counting import Simulation
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.odma_polar import Design
from diffura.schemes.odma_polar.analysis import cancellation
from diffura.schemes.odma_polar.levels import estimate_levels
from diffura.seeding import generator, random_bits
from tests.schemes.easy import assert_decodes
from tests.schemes.test_contract import lists

SMALL = "scheme.message_bits=40 scheme.channel_uses=1500 receiver.list_size=8"


def build(words=""):
    return diffura.build("scheme=odma_polar", *words.split())


def test_the_designs_have_the_published_sizes():
    designs = [Design.for_load(users) for users in (50, 100, 150, 200, 250, 300)]
    assert [design.pattern_bits for design in designs[:2]] == [12, 13]
    assert [design.length for design in designs[:2]] == [512, 512]
    assert [len(design.powers_db) for design in designs] == [1, 1, 2, 2, 3, 3]


def test_a_waveform_is_the_codeword_on_its_pattern_at_its_level():
    encoder = build("scheme.powers_db=[0,10] scheme.pattern_bits=3").encoder
    rest = random_bits((97,), generator(0))
    for prefix, pattern, energy in (([0, 1, 0], 2, 200 / 11), ([0, 1, 1], 3, 2000 / 11)):
        x = torch.view_as_real(encoder(torch.tensor([[prefix + rest.tolist()]]))).flatten()
        assert torch.equal(x.nonzero()[:, 0], encoder.patterns.positions(torch.tensor(pattern)))
        assert torch.allclose(
            x[x != 0], (energy / 512) ** 0.5 * (1 - 2 * encoder.code.encode(rest))
        )


@pytest.mark.parametrize(("users", "ebn0_db"), [(50, 0.55), (100, 0.7)])
def test_the_published_points_are_within_reach(users, ebn0_db):
    assert_decodes(f"scheme=odma_polar users={users} ebn0_db={ebn0_db}", 200 // users, 0.07)


@pytest.mark.parametrize(
    "words",
    [
        "users=1 ebn0_db=4",
        "users=200 ebn0_db=6 receiver.list_size=16 receiver=enhanced",
        "users=3 ebn0_db=12 scheme.message_bits=8 scheme.channel_uses=200",
        "users=4 ebn0_db=5 scheme.message_bits=600 scheme.channel_uses=9001 receiver.list_size=4",
        "users=10 ebn0_db=8 scheme.channel_uses=1111 scheme.length=256",
        "users=10 ebn0_db=-3 channel.antennas=4 receiver.list_size=[1,16]",
    ],
)
def test_other_sizes_and_loads_decode(words):
    assert_decodes(f"scheme=odma_polar {words}", frames=1, at_most=0.01)


def test_two_users_on_one_pattern_are_both_found():
    link, source = build("users=2"), generator(0)
    bits = random_bits((1, 2, 100), source)
    bits[0, 1, :12] = bits[0, 0, :12]
    y = link.channel(link.encoder(bits), 0.3, source)
    assert lists(link.receiver(y, 0.3)) == [sorted(bits[0].tolist())]


def test_a_batch_on_the_torch_path_gives_the_kernels_lists():
    link = build(f"{SMALL} users=12 receiver=enhanced")
    frames = link.simulate(0.5, range(4))
    fused = lists(link.receive(frames))
    with plain_torch():
        assert lists(link.receive(frames)) == fused
    assert 12 < sum(map(len, fused)) < 48


@pytest.mark.parametrize(
    ("word", "metric", "words", "ebn0_db"),
    [
        ("receiver.local_noise=0.9", "pupe", "users=100 receiver.list_size=8", 0.9),
        ("receiver.recheck=true", "false_alarm", f"{SMALL} users=20 scheme.crc_bits=7", 4.5),
    ],
)
def test_each_enhancement_helps(word, metric, words, ebn0_db):
    plain, better = (
        sum(Simulation(build(f"{words} {more}"), ebn0_db).count(range(5)).metrics[metric][0])
        for more in ("", word)
    )
    assert better < 0.7 * plain


def test_the_gradient_leads_to_a_local_and_well_scaled_noise():
    link = build(f"{SMALL} users=20 receiver.noise_scale=2")
    link.loss(link.simulate(6, range(2), stream="train")).backward()
    gradients = {name.split(".")[-1]: part.raw.grad for name, part in learnables(link).items()}
    assert gradients["local_noise"] < 0 < gradients["noise_scale"]
    assert gradients["threshold"] != 0


@pytest.mark.parametrize(("users", "ebn0_db"), [(1, 20), (50, 1), (150, 3)])
def test_blind_levels_are_close(users, ebn0_db):
    link, gain = build(f"users={users}"), cmath.rect(0.8, 2.5)
    with torch.no_grad():
        levels = estimate_levels(link, gain * link.simulate(ebn0_db, [0]).y[0])
    assert levels.gain == pytest.approx(gain, rel=0.1)
    assert levels.users == pytest.approx(users, rel=0.2)
    assert levels.n0 == pytest.approx(noise_variance(ebn0_db), rel=0.3)


def test_the_predicted_cancellation_follows_the_simulated():
    curve, rounds = cancellation(build(f"{SMALL} users=14"), [-2, 6], words=100, frames=3)
    assert curve.rows[0]["word_error_rate"] > 0.8 > 0.02 > curve.rows[-1]["word_error_rate"]
    for row in rounds.rows[29::30]:
        assert row["predicted"] == pytest.approx(row["simulated"], abs=0.15)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("channel=rayleigh", "use channel=awgn"),
        ("scheme.channel_uses=100", "at most half"),
        ("scheme.length=500", "power of 2"),
        ("scheme.crc_bits=0", "scheme.crc_bits"),
        ("scheme.pattern_bits=40", "scheme.pattern_bits"),
        ("scheme.powers_db=3", "must be a list"),
        ("scheme.frozen=[1,2]", "408 different inputs"),
    ],
)
def test_what_cannot_work_is_refused(words, message):
    with pytest.raises(DiffuraError, match=message):
        build(words)
