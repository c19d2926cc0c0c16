"""The config group `code` in ODMA."""

import pytest
import torch

import diffura
from diffura.codes import SoftCode, SoftConvolutional
from diffura.configuration import Setup
from diffura.errors import DiffuraWarning
from diffura.evaluation.store import link_keys
from diffura.parameters.weights import Weights
from diffura.schemes.metrics import same_messages
from diffura.schemes.odma.transfer import transfer_of
from diffura.tasks.identity import link_identity
from diffura.tasks.train import trained_for

TOY = "scheme=odma users=8 scheme.message_bits=40 scheme.channel_uses=900 scheme.pattern_bits=10"
OWN = f"+code._target_={__name__}.Scaled"


class Scaled(SoftCode):
    """A user's code, with only the two methods that it must have."""

    def __init__(self, dimension, length, gain=1.0):
        super().__init__(dimension, length)
        self.inner = SoftConvolutional(dimension, length, [25, 33, 37])
        self.gain = torch.nn.Parameter(torch.tensor(float(gain)))

    def encode(self, bits):
        return self.inner.encode(bits)

    def forward(self, llr):
        return self.gain * self.inner(llr)


def toy(overrides=""):
    return diffura.build(*TOY.split(), *overrides.split())


@torch.no_grad()
def share_found(link):
    frames = link.simulate(4.0, range(3))
    decoded = link.receive(frames)
    return (same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).sum() / 24


@pytest.mark.parametrize("code", ["code=ldpc", "code=convolutional", "code=polar", OWN])
def test_every_code_decodes_and_has_a_gradient(code):
    link = toy(f"{code} scheme.code_length=110 receiver.unroll_steps=2")
    assert link.encoder.patterns.length == 110
    assert share_found(link) > 0.85
    link.encoder.levels.requires_grad_(False)
    link.loss(link.simulate(1.0, [0], stream="train")).backward()
    gradient = link.receiver.step.extrinsic_gain.raw.grad
    assert gradient.isfinite().all()
    assert gradient.any()
    assert code != OWN or link.encoder.code.gain.grad != 0


def test_a_broken_decoder_ruins_the_list():
    assert share_found(toy(f"{OWN} +code.gain=-1")) < 0.3


def test_the_curves_of_the_schemes_own_code_are_those_of_the_same_soft_code():
    own, same = (
        transfer_of(toy(each).encoder, 8, 256)
        for each in (
            "scheme.generators=[25,33,37]",
            "code=convolutional code.generators=[25,33,37] scheme.code_length=90",
        )
    )
    torch.testing.assert_close(own, same, atol=0.1, rtol=0)


def test_the_code_counts_in_the_keys_only_when_it_is_set():
    plain, polar, longer = (
        link_identity(Setup.from_words(["scheme=odma", *each.split()]))
        for each in ("", "code=polar", "code=polar code.list_size=32")
    )
    assert "code" not in plain
    assert "code_length" not in plain["scheme"]
    assert len({link_keys(each)["setting_key"] for each in (plain, polar, longer)}) == 3


def test_weights_bring_their_code_or_ask_for_it(tmp_path):
    def stored(overrides):
        setup = Setup.from_words([*TOY.split(), *overrides.split()])
        path = tmp_path / f"{len(overrides)}.safetensors"
        Weights.of(toy(overrides), [], trained_for(setup, [8], [1.0], {})).save(path)
        return [f"weights={path}", "users=8"]

    link = diffura.build(*stored("code=polar code.list_size=4"))
    assert link.encoder.code.decoder.list_sizes == [4]
    own = stored(f"{OWN} +code.gain=0.5")
    with pytest.raises(diffura.DiffuraError, match="a code of your own") as refusal:
        diffura.build(*own)
    assert (
        diffura.build(*own, *str(refusal.value).split("; add ")[1].split()).encoder.code.gain == 0.5
    )
    with pytest.warns(DiffuraWarning, match="trained for the scheme's own"):
        diffura.build(*stored(""), "code=polar")


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("scheme=ccs code=polar", "code= works with scheme=odma"),
        ("scheme=odma scheme.code_length=300", "needs a code"),
        ("scheme=odma code=polar scheme.generators=[5,7]", "code.generators"),
        ("scheme=odma code=polar receiver.wrap=7", "code.wrap"),
        ("scheme=odma code=polar +code.steps=3", "unknown key 'code.steps'"),
        ("scheme=odma +code._target_=torch.nn.Linear", "SoftCode"),
    ],
)
def test_what_cannot_work_is_refused(overrides, cause):
    with pytest.raises(diffura.DiffuraError, match=cause):
        diffura.build(*overrides.split())
