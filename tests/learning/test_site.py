"""Learning the prior of a site, and decoding with it."""

import numpy as np
import pytest

import diffura
from benchmarks.links import SMALL
from diffura.channels import Cell
from diffura.configuration import Setup
from diffura.evaluation.counting import Simulation
from diffura.inference import SitePrior
from diffura.seeding import complex_normal, generator

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")

CS_LDPC = (
    "scheme=cs_ldpc receiver=enhanced users=6 scheme.message_bits=31 scheme.preamble_bits=7 "
    "scheme.preamble_length=32 scheme.channel_uses=150 receiver.steps=4 receiver.passes=1 "
    "receiver.detector.steps=4 receiver.crowd.tries=0"
)
BEAMS = "channel=cell channel.antennas=24 channel.shadowing_db=0 channel.angular_spread_deg=2"


@pytest.fixture(scope="module")
def beams_prior():
    prior, cell = SitePrior(24, levels=1, rank=5), Cell(24, shadowing_db=0, angular_spread_deg=2)
    prior.start(cell.draw_gains(2400, generator("site")))
    return prior


def errors(link, ebn0_db, frames):
    return sum(Simulation(link, ebn0_db).count(range(frames)).errors())


@pytest.mark.parametrize(
    ("words", "ebn0_db", "frames"),
    [
        (f"{CS_LDPC} receiver.method=lmmse", -7, 3),
        (f"{CS_LDPC} receiver.method=bilinear_amp", -7, 3),
        (f"scheme=cw_gabor {SMALL['cw_gabor']} receiver.steps=3 users=3", -5, 2),
        (f"scheme=ccs receiver=amp {SMALL['ccs']} users=3", -4, 3),
    ],
)
def test_it_lowers_the_errors(words, ebn0_db, frames, beams_prior):
    link = diffura.build(*f"{words} {BEAMS} ++receiver.pretrained=null".split())
    without, link.receiver.gain_prior = errors(link, ebn0_db, frames), beams_prior
    assert errors(link, ebn0_db, frames) < 0.8 * without


def test_default_training_learns_it_and_the_weights_bring_it(tmp_path, no_plots, monkeypatch):
    monkeypatch.setattr("diffura.learning.module.START_GAINS", 600)
    beam = complex_normal((1, 6), generator("beam"))
    np.save(path := tmp_path / "gains.npy", complex_normal((200, 1), generator("gains")) * beam)
    words = f"{CS_LDPC} receiver.crowd.tries=128 channel=file ebn0_db=0".split()
    words.append(f"channel.path={path}")
    short = "task=train train.steps=1 train.validation_frames=1 train.keep=last workers=1"
    diffura.run(*words, *short.split(), "receiver.gain_prior.shapes=2", f"out={tmp_path}/out")
    link = diffura.build(f"weights={tmp_path}/out/weights.safetensors", "users=6")
    trained, started = link.receiver.gain_prior, SitePrior(6, shapes=2)
    strongest = trained.axes()[:, -1]
    assert (beam @ strongest).abs().item() == pytest.approx(beam.norm().item(), rel=1e-2)
    started.start(link.training_gains(600))
    assert 0 < (trained.log_spectra - started.log_spectra).abs().max() < 0.01


@pytest.mark.parametrize(
    ("words", "learned"),
    [
        ("channel=cell", True),
        ("channel=cell receiver.method=lmmse", True),
        ("channel=cell receiver.gain_prior=null", False),
        ("channel=cell receiver.detector.components=4", False),
        ("traffic=poisson", False),
    ],
)
def test_when_training_chooses_it(words, learned):
    setup = Setup.from_words(f"scheme=cs_ldpc receiver=enhanced {words}".split()).for_training()
    assert ("gain_prior" in setup.link_settings()["receiver"]) is learned


def test_it_takes_the_place_of_a_shipped_prior():
    link = diffura.build(
        "scheme=cs_ldpc", "receiver=enhanced", "channel=cell", "receiver.gain_prior=site"
    )
    assert link.receiver.gain_prior.needs_start
