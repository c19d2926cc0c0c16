"""A user's denoiser, accept test and modules in the SKP receivers."""

from functools import partial

import pytest
import torch
from torch import nn

from diffura.channels import AWGN
from diffura.configuration import Setup, build_link
from diffura.errors import DiffuraError
from diffura.inference.bilinear.pattern_denoiser import PatternDenoiser
from diffura.inference.fused.bigamp_kernel import FusedBiGAMP
from diffura.kernels import plain_torch
from diffura.schemes import AcceptTest
from diffura.schemes.skp import (
    BiGAMPSettings,
    Cancellation,
    EnhancedReceiver,
    GenieReceiver,
    Search,
    SKPReceiver,
    assemble,
)
from diffura.seeding import complex_normal, generator
from diffura.tasks.identity import counts_identity

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
PAPER = partial(SKPReceiver, cancellation=Cancellation(sightings=2, patience=2))
ENHANCED = partial(EnhancedReceiver, search=Search(rounds=2, audits=1))
both = pytest.mark.parametrize("receiver", [PAPER, ENHANCED], ids=["paper", "enhanced"])


def small_link(receiver, steps=20, adaptive=False):
    amp = BiGAMPSettings(feedback_every=10, wrap=4, adaptive=adaptive)
    sizes = {"message_bits": 32, "channel_uses": 1000, "segments": 3, "segment_length": 12}
    receiver = partial(receiver, steps=steps, amp=amp)
    return assemble(users=4, channel=AWGN(), receiver=receiver, generators=[23, 33], **sizes)


class Scaled(PatternDenoiser):
    def __init__(self, gain=1.0):
        super().__init__(3)
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, r, noise, prior):
        return tuple(self.gain * each for each in super().forward(r, noise, prior))


def test_the_stock_denoiser_is_the_posterior_over_all_digits():
    r, noise = complex_normal((1, 3, 1), generator("r")), torch.tensor([[[0.3], [0.8], [2.0]]])
    qpsk = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5
    patterns = (qpsk[:, None, None] * torch.eye(3)).flatten(0, 1)[..., None]
    weights = (-(patterns - r).abs().square() / noise).sum(1, keepdim=True).softmax(0)
    mean, slope = PatternDenoiser(1)(r, noise, torch.zeros(1, 3))
    torch.testing.assert_close(mean[0], (weights * patterns).sum(0))
    variance = (weights * (patterns - mean).abs().square()).sum(0)
    torch.testing.assert_close((slope * noise)[0], variance)


@pytest.mark.parametrize("plain", [False, True])
@torch.no_grad()
def test_a_denoiser_that_changes_nothing_gives_the_same_trial_and_keeps_the_kernels(plain):
    link = small_link(PAPER, 6)
    y, noise = link.encoder.to_matrix(link.simulate(5, [0]).y[0], 0.3)
    stock = link.receiver.amp(y, noise, 4, generator("start"))
    link.receiver.denoiser = Scaled()
    with plain_torch(plain):
        own = link.receiver.amp(y, noise, 4, generator("start"))
    assert isinstance(own, FusedBiGAMP) != plain and own.denoise and not stock.denoise
    for name in ("patterns", "pattern_variance", "symbols"):
        torch.testing.assert_close(getattr(own, name), getattr(stock, name), atol=1e-3, rtol=0)


@both
def test_the_loss_of_whole_trials_trains_a_denoiser(receiver):
    link = small_link(receiver, 8, adaptive=True).requires_grad_(False)
    link.receiver.denoiser = own = Scaled(0.9)
    link.loss(link.simulate(5, [0])).backward()
    assert 0 < own.gain.grad.abs() < torch.inf


def test_a_denoiser_that_gives_nan_is_named_and_the_genie_takes_none():
    link = small_link(ENHANCED, 3)
    link.receiver.denoiser = Scaled(torch.nan)
    with pytest.raises(DiffuraError, match="the denoiser Scaled returned NaN"):
        link.receive(link.simulate(5, [0]))
    with pytest.raises(DiffuraError, match="has no denoiser"):
        small_link(GenieReceiver).receiver.denoiser = Scaled()


@both
def test_the_base_accept_test_changes_no_list(receiver):
    link = small_link(receiver)
    frames = link.simulate(2, range(2))
    own = link.receive(frames)
    link.receiver.accept_test = AcceptTest()
    assert own.valid.any() and torch.equal(link.receive(frames).bits, own.bits)


def test_both_backends_run_one_trial_at_a_time():
    link, trials = small_link(PAPER), []
    link.receiver.amp.register_forward_hook(lambda _, given, run: trials.append(given[0].numel()))
    with plain_torch():
        link.receive(link.simulate(10, [0]))
    assert set(trials) == {link.encoder.rows * link.encoder.length}


@pytest.mark.parametrize(
    ("overrides", "revision"),
    [
        ("backend=torch", "SKPReceiver.torch=1"),
        ("backend=torch receiver.cancellation.together=4", None),
        ("backend=tuned", None),
    ],
)
def test_only_counts_of_trials_that_no_longer_run_together_begin_anew(overrides, revision):
    setup = Setup.from_words(["scheme=skp", *overrides.split()])
    assert counts_identity(setup, build_link(setup, 50)).get("revision") == revision


def test_a_hook_on_a_constant_or_on_the_basic_decoder_runs_in_training():
    link, calls = small_link(PAPER, 3), []
    for module in (link.receiver.amp.damping, link.receiver.amp):
        module.register_forward_hook(lambda module, *_: calls.append(type(module).__name__))
    link.loss(link.simulate(5, [0]))
    assert calls == ["Damping"] * 3 + ["BasicDecoder"]
