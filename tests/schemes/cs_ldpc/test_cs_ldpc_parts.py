"""Other codes, gain priors and denoisers in both forms of the enhanced receiver."""

import pytest
import torch
from torch import nn

import diffura
from diffura.codes import SoftCode
from diffura.configuration import Setup
from diffura.evaluation.counting import Simulation
from diffura.inference import GainModel
from diffura.inference.amp.denoisers import RayleighDenoiser
from diffura.inference.amp.gain_prior import GainPrior
from diffura.inference.mimo.gains import GainEstimator
from diffura.schemes.cs_ldpc import CodeDesign
from diffura.seeding import complex_normal, generator
from diffura.tasks.identity import link_identity

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")

SMALL = (
    "scheme=cs_ldpc receiver=enhanced users=4 scheme.message_bits=31 scheme.preamble_bits=7 "
    "scheme.preamble_length=32 scheme.channel_uses=150 channel.antennas=16 receiver.steps=4 "
    "receiver.passes=2 receiver.detector.steps=6 receiver.crowd.tries=2 receiver.crowd.spare=2"
)
FORMS = ["receiver.method=lmmse", "receiver.method=bilinear_amp"]


def build(words):
    return diffura.build(*SMALL.split(), *words.split())


def missed(link, ebn0_db, frames=2):
    return sum(Simulation(link, ebn0_db).count(range(frames)).metrics["pupe"][0])


class Repetition(SoftCode):
    """A broken one confuses its bits."""

    def __init__(self, dimension, length, broken=False):
        super().__init__(dimension, length)
        self.broken, self.gain = broken, nn.Parameter(torch.tensor(1.0))

    def encode(self, bits):
        return bits.tile(self.length // self.dimension)

    def forward(self, llr):
        copies = llr.unflatten(-1, (-1, self.dimension))
        others = self.gain * (copies.sum(-2, keepdim=True) - copies).flatten(-2)
        return 10 * others.roll(1, -1) if self.broken else others


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("code", ["convolutional code.generators=[23,35]", "polar"])
def test_each_code_decodes_and_trains(code, form):
    link = build(f"{form} code={code}")
    assert missed(link, -2) == 0
    link.loss(link.simulate(-6, [0])).backward()
    gradient = link.receiver.turbo.decoder.symbol_weight.raw.grad
    assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize("form", FORMS)
def test_a_users_code_decodes_and_trains_and_a_broken_one_ruins_the_list(form):
    link = build(f"{form} +code._target_={__name__}.Repetition")
    assert missed(link, 3) == 0
    link.requires_grad_(False).encoder.code.requires_grad_()
    link.loss(link.simulate(-6, [0])).backward()
    assert link.encoder.code.gain.grad != 0
    link.encoder.code.broken = True
    assert missed(link, 3) >= 7


def test_code_ldpc_is_the_schemes_own_code_and_serves_the_papers_receiver():
    link = diffura.build(*SMALL.split()[:8], "receiver=no_sic", "code=ldpc")
    assert torch.equal(link.encoder.code.generator, CodeDesign().build(24).generator)
    assert missed(link, 10, 1) == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("code=polar receiver=paper", "use receiver=enhanced"),
        ("code=polar receiver=genie", "use receiver=enhanced"),
        ("code=polar scheme.code.seed=1", "only scheme.code.length"),
        ("code=ldpc scheme.code.column_weights=[2,3]", "only scheme.code.length"),
        ("code=polar scheme.parity_check=h.alist", "not both"),
        ("code=polar receiver.messages.check_weight=0.9", "leave them at 1"),
        ("code=ldpc code.steps=5", "receiver.steps"),
    ],
)
def test_what_another_code_would_ignore_is_refused(words, cause):
    with pytest.raises(diffura.DiffuraError, match=cause):
        diffura.build(*SMALL.split()[:8], *words.split())


def test_the_per_edge_detector_refuses_a_denoiser():
    with pytest.raises(diffura.DiffuraError, match=r"receiver\.detector\.method=amp"):
        build("receiver.detector.method=edge").receiver.denoiser = nn.Identity()


class Subspace(GainModel):
    """Gains that are CN(0, diag(powers)) along the axes of the DFT."""

    def __init__(self, powers):
        super().__init__()
        self.powers = powers

    def axes(self):
        return torch.fft.fft(torch.eye(len(self.powers)), norm="ortho")

    def forward(self, r, noise):
        kept = self.powers / (self.powers + noise)
        fit = r.abs().square() * kept / noise - torch.log1p(self.powers / noise)
        return fit.sum(-1), kept * r, kept * noise


def test_the_gains_posterior_is_that_of_the_matrix_formulas():
    prior, precision = Subspace(torch.tensor([3.0, 0.7, 0.2, 0.1])), 2.5
    field, total = complex_normal((2, 3, 4), generator("field")), torch.full((2, 3, 1), 3.5)
    rows = prior.axes() * prior.powers @ prior.axes().mH  # E hᴴh, for gains as rows
    covariance = (rows.inverse() + precision * torch.eye(4)).inverse()
    mean = field @ covariance
    log_ratio = (mean * field.conj()).sum(-1).real + (covariance.det() / rows.det()).real.log()
    expected = (mean, covariance.diagonal().real.mean().expand(2, 3, 1), log_ratio)
    torch.testing.assert_close(tuple(GainEstimator(prior).posterior(field, total)), expected)
    rayleigh = GainEstimator().posterior(field, total)
    for other in (GainEstimator(GainPrior()), GainEstimator(None, RayleighDenoiser(1.0))):
        torch.testing.assert_close(other.denoised(field, total), rayleigh, rtol=1e-2, atol=1e-3)


def test_bilinear_amp_gains_from_the_true_prior():
    link = build(f"{FORMS[1]} channel.antennas=32 users=8")
    prior = Subspace(torch.tensor([8.0] * 4 + [1e-4] * 28))
    link.channel.draw_gains = lambda users, source: (
        complex_normal((users, 32), source) * prior.powers.sqrt() @ prior.axes().mH
    )
    without = missed(link, -11, 6)
    link.receiver.gain_prior = prior
    assert missed(link, -11, 6) < 0.8 * without


def test_the_denoiser_also_estimates_the_gains_in_bilinear_amp():
    link = build(FORMS[1])

    def silence_single_rows(_, given, output):
        return (0 * output[0], output[1]) if given[0].shape[1] == 1 else output

    assert missed(link, 3) == 0
    link.receiver.denoiser.register_forward_hook(silence_single_rows)
    assert missed(link, 3) >= 7


def test_weights_from_before_the_method_imply_lmmse_and_keep_their_key():
    words = ["scheme=cs_ldpc", "receiver=enhanced", "channel=cell"]
    shipped, other = (Setup.from_words(words + more) for more in ([], [FORMS[1]]))
    assert (shipped.config.receiver.method, shipped.config.channel.antennas) == ("lmmse", 30)
    assert ["method" in link_identity(each)["receiver"] for each in (shipped, other)] == [0, 1]
    forms = [build(f"{form} receiver.detector.components=2") for form in FORMS]
    assert [link.receiver.revision for link in forms] == [4, 5]
