"""In every scheme and receiver, a user's part is what runs, and each step can be watched."""

import copy
from functools import cache

import pytest
import torch
from torch import nn

import diffura
from benchmarks.links import SMALL, built, every_receiver, name
from diffura.errors import DiffuraError
from diffura.evaluation.counting import Simulation
from diffura.evaluation.tracing import STAGES
from diffura.inference import GainModel
from diffura.schemes import AcceptTest

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")

#: Short unrolls, since a broken part makes a receiver search for as long as it may.
SHORT = {
    "scheme=skp receiver=paper": "receiver.steps=20 receiver.cancellation.patience=5 "
    "receiver.cancellation.sightings=2",
    "scheme=skp receiver=learned": "receiver.cancellation.patience=3 "
    "receiver.cancellation.sightings=2",
    "scheme=skp receiver=enhanced": "receiver.steps=15 receiver.search.patience=2",
    "scheme=cw_gabor receiver=paper": "receiver.steps=8",
    "scheme=cw_gabor_sourced receiver=paper": "receiver.steps=6",
    "scheme=cs_ldpc receiver=paper": "receiver.steps=6 receiver.detector.steps=6",
    "scheme=cs_ldpc receiver=enhanced": "receiver.steps=4 receiver.passes=2 "
    "receiver.detector.steps=6",
}
LINKS = {
    name(words): f"{words} {SHORT.get(' '.join(words.split()[:2]), '')}"
    for words in every_receiver(small=True)
}
LINKS |= {
    "ccs, amp": f"scheme=ccs receiver=amp {SMALL['ccs']}",
    "cs_ldpc, many antennas": f"{LINKS['cs_ldpc, enhanced']} channel.antennas=24",
    "cw_gabor, fading": f"{LINKS['cw_gabor, enhanced']} channel=rayleigh channel.antennas=2",
}
WITH_AMP = [key for key in LINKS if key.startswith(("skp", "cw_gabor", "cs_ldpc", "ccs, amp"))]
WITH_AMP.remove("cs_ldpc, paper")
WITH_GAINS = [key for key in LINKS if key.startswith(("cs_ldpc", "ccs, amp", "cw_gabor, fading"))]
CASES = [
    *((key, part) for key in LINKS for part in ("front_end", "accept_test")),
    *((key, "denoiser") for key in WITH_AMP),
    *((key, "gain_prior") for key in WITH_GAINS),
]
EASY_DB = 20


class Part(nn.Module):
    """It changes nothing while `health` is 1, and is broken at 0."""

    def __init__(self, default=None):
        super().__init__()
        self.default, self.health, self.calls = default, nn.Parameter(torch.tensor(1.0)), []
        self.register_forward_pre_hook(lambda self, _: self.calls.append(1))


class FrontEnd(Part):
    def forward(self, y, n0):
        return self.health * y, n0


class Denoiser(Part):
    def forward(self, r, noise, prior):
        return self.health * self.default(r, noise, prior)[0]


class Test(Part, AcceptTest):
    __test__ = False

    def forward(self, candidates):
        return self.health * candidates.margin - (1 - self.health)


class Gains(Part, GainModel):
    def forward(self, r, noise):
        fit = (r.abs().square() / noise / (1 + noise) - torch.log1p(1 / noise)).sum(-1)
        mean = self.health * r / (1 + noise)
        return self.health * fit - 50 * (1 - self.health), mean, noise / (1 + noise)


OWN = {"front_end": FrontEnd, "denoiser": Denoiser, "accept_test": Test, "gain_prior": Gains}


@cache
def _link(key):
    return built(f"{LINKS[key]} users=2")[0]


def with_part(key, part):
    link = copy.deepcopy(_link(key)).requires_grad_(False)
    own = OWN[part](link.receiver.denoiser if part == "denoiser" else None)
    setattr(link.receiver, part, own)
    assert getattr(link.receiver, part) is own
    return link, own


@pytest.mark.parametrize("backend", ["tuned", "torch"])
@pytest.mark.parametrize(("key", "part"), CASES)
def test_a_part_is_called_and_a_broken_one_ruins_the_list(key, part, backend):
    link, own = with_part(key, part)
    simulation = Simulation(link, EASY_DB, backend=backend)
    assert simulation.count([0]).errors() == [0]
    assert own.calls
    own.health.data.zero_()
    assert simulation.count([0]).metrics["pupe"][0] == [2]


@pytest.mark.parametrize(("key", "part"), CASES)
def test_the_loss_has_a_gradient_for_a_part_alone(key, part):
    link, own = with_part(key, part)
    own.health.data.fill_(0.95)
    link.training_loss(link.simulate(3, [0], stream="train")).backward()
    assert own.health.grad.isfinite() and own.health.grad != 0


@pytest.mark.parametrize("key", LINKS)
def test_unroll_applies_the_front_end_once(key):
    link, own = with_part(key, "front_end")
    frames = link.simulate(EASY_DB, [0])
    link.receiver.unroll(frames.y, frames.n0)
    assert len(own.calls) == 1


@pytest.mark.parametrize("key", LINKS)
def test_a_trace_shows_the_steps_and_the_stage_that_loses_a_message(key):
    link, test = with_part(key, "accept_test")
    frames = link.simulate(EASY_DB, [0])
    steps = diffura.trace(link, frames)
    assert len(steps) > 1 and steps.step.tolist() == [*range(len(steps))]
    assert steps.found.tolist()[-2:] == [2, 2] and steps.candidates.max() >= 1
    assert 0.3 < steps.residual_energy.iloc[-1] < 3  # the noise alone is left
    test.health.data.zero_()
    assert diffura.trace(link, frames, "lost").stage.tolist() == ["rejected"] * 2
    stages = diffura.trace(_link(key), link.simulate(-25, [0]), "lost").stage
    assert len(stages) == 2 and set(stages) <= set(STAGES[:2])


@pytest.mark.parametrize("key", LINKS)
def test_scores_are_finite_on_the_list_and_differ(key):
    link = _link(key)
    decoded = link.receive(link.simulate(8, range(2)))
    listed = decoded.scores[decoded.valid]
    assert decoded.scores.shape == decoded.valid.shape and not decoded.scores.isnan().any()
    assert listed.isfinite().all() and len(listed.unique()) > 1


def test_a_part_that_a_receiver_lacks_is_refused():
    with pytest.raises(
        DiffuraError, match=r"has no denoiser.*its parts are front_end, accept_test"
    ):
        copy.deepcopy(_link("odma, paper")).receiver.denoiser = nn.Identity()


def test_an_objective_replaces_the_loss():
    link = copy.deepcopy(_link("odma, paper"))
    link.objective = lambda link, frames: frames.y.abs().max()
    frames = link.simulate(3, [0])
    assert link.training_loss(frames) == frames.y.abs().max()
