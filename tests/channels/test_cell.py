import math

import pytest
import torch
from scipy import integrate, stats

import diffura
from diffura import machine
from diffura.channels import AWGN, Cell, Multipath, Rayleigh
from diffura.channels.impairments import quantise, quantiser_step
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.schemes import Encoder, Link, Receiver
from diffura.seeding import complex_normal, generator
from tests.schemes.easy import assert_decodes


def test_shadowing_is_log_normal_with_unit_mean():
    shadowed = Cell(4).draw_gains(100_000, generator(0))
    power = (shadowed / Rayleigh(4).draw_gains(100_000, generator(0))).abs().square()
    assert torch.allclose(power, power[:, :1], rtol=1e-3)
    assert (10 * power.log10()).std().item() == pytest.approx(6, abs=0.05)
    assert power.mean().item() == pytest.approx(1, abs=0.03)


def test_a_line_of_sight_gives_rice_amplitudes():
    amplitudes = Cell(2, shadowing_db=0, rician_k=3).draw_gains(5000, generator(1))[:, 1].abs()
    assert stats.kstest(amplitudes, stats.rice(math.sqrt(6), scale=8**-0.5).cdf).pvalue > 0.01


def test_the_array_s_correlation_is_that_of_its_angles():
    gains = Cell(4, shadowing_db=0, angular_spread_deg=15, sector_deg=0).draw_gains(
        20_000, generator(2)
    )
    angle = stats.norm(scale=math.radians(15))
    for lag in range(4):
        exact, _ = integrate.quad(
            lambda a, lag=lag: angle.pdf(a) * math.cos(math.pi * lag * math.sin(a)), -2, 2
        )
        assert (gains[:, lag] * gains[:, 0].conj()).mean().item() == pytest.approx(exact, abs=0.03)


def test_a_carrier_offset_is_a_tone():
    y = AWGN(carrier_offset=0.5)(torch.ones(400, 1, 64, dtype=torch.complex64), 0, generator(3))
    turns = (y[:, 1:, 0] * y[:, :-1, 0].conj()).angle() * 64 / (2 * math.pi)
    assert torch.allclose(turns, turns[:, :1], atol=1e-4)
    assert stats.kstest(turns[:, 0], stats.uniform(-0.5, 1).cdf).pvalue > 0.01


def test_impulses_hit_all_antennas_and_keep_the_mean_noise():
    channel = AWGN(16, impulse_probability=0.05, impulse_db=30)
    silence = torch.zeros(1, 40_000, 16, dtype=torch.complex64)
    power = channel.add_noise(silence, 2.0, generator(4))[0].abs().square().mean(1)
    hit = power > 1
    assert hit.float().mean().item() == pytest.approx(0.05, abs=0.004)
    assert (power[hit].mean() / power[~hit].mean()).item() == pytest.approx(1000, rel=0.03)
    assert power.mean().item() == pytest.approx(2, rel=0.07)


@pytest.mark.parametrize(
    ("bits", "step", "error"), [(1, 1.596, 0.3634), (2, 0.9957, 0.1188), (4, 0.3352, 0.01154)]
)
def test_the_converter_has_the_steps_and_errors_of_max_s_table(bits, step, error):
    assert quantiser_step(bits) == pytest.approx(step, abs=1e-3)
    signal = 7 * complex_normal((1, 100_000, 1), generator(5))
    y = AWGN(adc_bits=bits).add_noise(signal, 0, generator(6))
    assert len(y.real.unique()) == 2**bits
    assert (y - signal).abs().square().mean().item() / 49 == pytest.approx(error, rel=0.03)


def test_a_link_applies_the_offsets():
    words = ("scheme=tanner", "users=1", "channel=cell")
    still, turning = (
        diffura.build(*words, f"channel.carrier_offset={offset}").simulate(100, [0])
        for offset in (0, 3)
    )
    assert torch.equal(still.bits, turning.bits)
    assert torch.allclose(still.y.abs(), turning.y.abs(), atol=1e-3)
    assert not torch.allclose(still.y, turning.y, atol=1e-2)


@pytest.mark.parametrize("word", ["shadowing_db=-1", "adc_bits=0", "impulse_probability=2"])
def test_bad_keys_are_named(word):
    with pytest.raises(DiffuraError, match=f"channel.{word.split('=')[0]} must"):
        diffura.build("scheme=tanner", "channel=cell", f"channel.{word}")


ODMA = "scheme=odma scheme.message_bits=40 scheme.channel_uses=3000 scheme.generators=[25,33,37]"


@pytest.mark.parametrize("words", ["adc_bits=3", "adc_bits=8", "adc_bits=8 traffic=poisson"])
def test_one_sparse_user_decodes_behind_a_converter(words):
    assert_decodes(f"{ODMA} users=1 ebn0_db=30 channel.{words}", frames=2)
    assert diffura.build(*f"{ODMA} users=1 channel.{words}".split()).revision == 1


def test_the_converter_backs_off_for_a_sparse_signal_alone():
    dense = complex_normal((1, 4000, 1), generator(7))
    for signal, kept in ((dense, True), (dense * (torch.arange(4000) < 40)[:, None], False)):
        noise = AWGN(impulse_probability=0.01).draw_noise(signal.shape, generator(8))
        y = AWGN(adc_bits=8).sample(signal, 1e-4, noise)
        assert torch.equal(y, quantise(signal + 1e-2 * noise, 8)) == kept
        assert kept or (y - signal)[0, :40].abs().max() < 0.1
    assert diffura.build("scheme=cw_gabor", "channel.adc_bits=3").revision == 0
    assert diffura.build("scheme=tanner", "channel.adc_bits=8").revision == 0


@pytest.mark.parametrize("channel", [AWGN(adc_bits=1), Rayleigh(adc_bits=3)])
def test_clipping_that_remains_is_told(channel):
    with pytest.warns(DiffuraWarning, match="clips this sparse signal"):
        channel((torch.arange(1000) < 10).to(torch.complex64)[None, None], 1e-4, generator(9))


@pytest.mark.parametrize(
    "channel", [Cell(4096, angular_spread_deg=5), Rayleigh(4096), Multipath(4096, 256)]
)
def test_an_oversize_channel_is_refused_before_it_is_drawn(channel, monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda device: (2e9, "this machine"))
    with pytest.raises(DiffuraError, match=r"30000 users.*4096 antennas needs about"):
        channel(torch.ones(1, 30_000, 1, dtype=torch.complex64), 1)
    with pytest.raises(DiffuraError, match="a channel of 30000 users"):
        Link(Encoder(8, 300), channel, Receiver(300, 4096), 30_000)
