"""What every scheme and receiver promises, at a small size."""

import pickle

import pytest
import torch

import diffura
from diffura.configuration import Setup, build_link
from diffura.configuration.composing import options
from diffura.errors import DiffuraError
from diffura.evaluation.counting import Simulation
from diffura.kernels import plain_torch
from diffura.learning.module import TrainingModule
from diffura.parameters import learnables
from diffura.tasks.train import train_settings

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")

SMALL = {
    "skp": "",
    "tanner": "",
    "odma": "scheme.message_bits=40 scheme.channel_uses=900 scheme.generators=[25,33,37]",
    "cw_gabor": "scheme.symbol_bits=9",
    "cw_gabor_sourced": "",
    "cs_ldpc": "scheme.preamble_bits=8 scheme.preamble_length=40 scheme.channel_uses=300 "
    "channel.antennas=8",
    "odma_polar": "scheme.message_bits=40 scheme.channel_uses=2000 receiver.list_size=8",
    "ccs": "scheme.allocation=tanner scheme.slot_length=30 channel.antennas=8",
}
RECEIVERS = [
    (scheme, receiver)
    for scheme in options("scheme")
    for receiver in ("paper", "learned", "enhanced")
    if receiver in options(f"receiver/{scheme}")
]
every_receiver = pytest.mark.parametrize(("scheme", "receiver"), RECEIVERS)


def small(scheme, receiver="paper", *words):
    chosen = (f"scheme={scheme}", f"receiver={receiver}", "users=2")
    return diffura.build(*chosen, *SMALL[scheme].split(), *words)


def lists(decoded):
    return [
        sorted(bits[valid].tolist())
        for bits, valid in zip(decoded.bits, decoded.valid, strict=True)
    ]


@pytest.mark.parametrize("scheme", options("scheme"))
def test_a_codeword_has_a_mean_energy_of_one_a_bit(scheme):
    link = diffura.build(f"scheme={scheme}", "users=4")
    source = torch.Generator().manual_seed(0)
    x = link.encoder(torch.randint(2, (25, 4, link.message_bits), generator=source))
    assert x.shape == (25, 4, link.channel_uses)
    assert x.abs().square().sum(-1).mean().item() == pytest.approx(link.message_bits, rel=0.03)


@every_receiver
def test_a_clean_signal_is_decoded_from_y_and_n0_alone(scheme, receiver):
    link = pickle.loads(pickle.dumps(small(scheme, receiver)))
    frames = link.simulate(40, range(2))
    assert lists(link.receiver(frames.y, frames.n0)) == [sorted(b.tolist()) for b in frames.bits]


@every_receiver
def test_silence_noise_and_equal_messages_give_sane_lists(scheme, receiver):
    link, source = small(scheme, receiver), torch.Generator().manual_seed(0)
    word = torch.randint(2, (1, 1, link.message_bits), generator=source)
    x = link.encoder(word.expand(1, 2, -1))
    y = torch.cat(
        [
            link.channel(0 * x, 0, source),
            link.channel(0 * x, 0.1, source),
            link.channel(x, 0.1, source),
        ]
    )
    decoded = link.receiver(y, 0.1)
    assert ((decoded.bits == 0) | (decoded.bits == 1)).all()
    assert decoded.valid.shape == decoded.bits.shape[:2]
    assert decoded.valid.shape[1] <= 2
    silence, noise, equal = lists(decoded)
    assert silence == noise == []
    assert decoded.senders is not None or equal.count(word[0, 0].tolist()) <= 1


@every_receiver
def test_a_list_does_not_depend_on_the_batch(scheme, receiver):
    hard = {"tanner": 6, "cs_ldpc": -3, "ccs": 2}.get(scheme, 0)
    simulation = Simulation(small(scheme, receiver), hard)
    apart = [lists(simulation.run([index])[1])[0] for index in range(3)]
    assert lists(simulation.run(range(3))[1]) == apart


@every_receiver
def test_no_tensor_is_made_on_the_default_device(scheme, receiver):
    link = small(scheme, receiver)
    with torch.device("meta"), plain_torch():
        frames = link.simulate(20, [0])
        decoded = link.receive(frames)
        link.measure(frames, decoded)
    assert decoded.bits.device.type == "cpu"


@pytest.mark.parametrize("scheme", options("scheme"))
@pytest.mark.parametrize("ebn0_db", [-5, 30])
def test_gradients_are_finite(scheme, ebn0_db):
    link = small(scheme, "paper", *([] if scheme in ("tanner", "ccs") else ["receiver.steps=6"]))
    link.loss(link.simulate(ebn0_db, [0], stream="train")).backward()
    gradients = [part.raw.grad for part in learnables(link).values() if part.raw.grad is not None]
    assert gradients
    assert all(gradient.isfinite().all() for gradient in gradients)


@every_receiver
@pytest.mark.parametrize("words", ["", "channel.adc_bits=4"])
def test_the_default_training_fits_every_receiver(scheme, receiver, words):
    chosen = f"scheme={scheme} receiver={receiver} {SMALL[scheme]} {words}"
    setup = Setup.from_words(chosen.split()).for_training()
    assert TrainingModule([build_link(setup, 2)], train_settings(setup)).trained


@pytest.mark.parametrize("scheme", options("scheme"))
def test_bad_samples_are_refused(scheme):
    link = small(scheme)
    y = torch.zeros(1, link.channel_uses, link.antennas, dtype=torch.complex64)
    for samples, n0, message in [
        (y + float("nan"), 1, "NaN"),
        (y[0], 1, "must have shape"),
        (y[:, 1:], 1, "must have shape"),
        (y.real, 1, "must be complex"),
        (y, 0, "n0 must be"),
    ]:
        with pytest.raises(DiffuraError, match=message):
            link.receiver(samples, n0)
    with pytest.raises(DiffuraError, match="only 0 and 1"):
        link.encoder(torch.full((1, 2, link.message_bits), 2))
