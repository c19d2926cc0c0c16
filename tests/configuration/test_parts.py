"""A user's own parts, named in the config."""

import importlib
import random
import sys

import pytest
import torch
from safetensors.torch import save_file

from diffura import cli
from diffura.configuration import Setup, build_link
from diffura.configuration.plugging import plug_parts
from diffura.errors import DiffuraError
from diffura.evaluation.store import key_of
from diffura.inference import RayleighDenoiser
from diffura.parameters import FrontEnd, learnables
from diffura.parameters.weights import TrainedFor, Weights
from diffura.tasks.identity import counts_identity

pytestmark = [
    pytest.mark.usefixtures("no_plots", "own_module"),
    pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning"),
]
SOURCE = """
import os
import torch
from torch import nn
from diffura.inference import RayleighDenoiser

class Net(nn.Module):
    def __init__(self, antennas, width=2, default=None):
        super().__init__()
        self.antennas, self.stock = antennas, type(default).__name__
        self.layer = nn.Linear(width, 1)
        self.register_buffer("level", torch.tensor(float(os.environ.get("LEVEL", 1))))

    def forward(self, y, n0):
        return y * (self.level + 0.01 * self.layer.weight.sum()), n0

class Bare(RayleighDenoiser):
    pass

class Loss(nn.Module):
    def __init__(self, default):
        super().__init__()
        self.default, self.scale = default, nn.Parameter(torch.ones(()))

    def forward(self, link, frames):
        return 100 + self.scale * self.default(link, frames)

def loss(link, frames, offset):
    return offset + link.default_loss(frames)
"""
NET = "receiver.front_end=own_parts.Net"


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    """A module in the working directory, which is not on the path."""
    (tmp_path / "own_parts.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each])
    importlib.invalidate_caches()
    yield
    sys.modules.pop("own_parts", None)


def key(aloha, *words):
    setup = Setup.from_words(["scheme=aloha", *words], [aloha.config_dir])
    return key_of(counts_identity(setup, build_link(setup, 5)))


def test_every_way_to_name_a_part_gives_one_link(aloha):
    ways = [
        (NET, "receiver.front_end.width=3"),
        ("+receiver.front_end.width=3", NET),
        ("receiver.front_end._target_=own_parts.Net", "+receiver.front_end.width=3"),
        ("receiver.front_end={_target_:own_parts.Net,width:3}",),
    ]
    assert len({key(aloha, *words) for words in ways}) == 1
    net = aloha.build(*ways[0]).receiver.front_end
    assert (net.antennas, net.layer.in_features, net.stock) == (1, 3, "FrontEnd")
    off = ("receiver.front_end.width=3", "receiver.front_end=null", "loss=own_parts.Loss")
    assert key(aloha, *off) == key(aloha) != key(aloha, NET) != key(aloha, *ways[0])


def test_a_bare_subclass_takes_the_attributes_of_the_stock_part(aloha):
    link = aloha.build(NET)
    link.receiver.denoiser = RayleighDenoiser(3.0)
    plug_parts(link, {"denoiser": {"_target_": "own_parts.Bare"}}, None)
    assert (type(link.receiver.denoiser).__name__, link.receiver.denoiser.energy) == ("Bare", 3)


def test_initial_weights_repeat_and_leave_the_generators_alone(aloha):
    first = aloha.build(NET).receiver.front_end.layer.weight
    torch.rand(1)
    before = torch.get_rng_state(), random.getstate()
    assert aloha.build(NET, "users=2", "seed=7").receiver.front_end.layer.weight.equal(first)
    assert torch.get_rng_state().equal(before[0]) and random.getstate() == before[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["receiver.denoiser=own_parts.Bare"], "has no denoiser.*its parts are front_end"),
        (["receiver.front_end=flase"], "must be true, false, a dotted class name"),
        (["receiver.front_end.width=3"], "a mapping with _target_"),
        (["receiver.front_end=absent.Net"], "No module named 'absent'; put it in the working"),
        (["receiver.front_end=own_parts.Absent"], "cannot import receiver.front_end="),
        (["receiver.front_end=builtins.dict"], "not a torch module"),
        ([NET, "receiver.front_end.depth=1"], "cannot build .* 'depth'"),
        (["receiver.accept=own_parts.Net"], "did you mean 'receiver.accept_test'"),
    ],
)
def test_a_bad_part_is_refused(aloha, words, message):
    with pytest.raises(DiffuraError, match=message):
        aloha.build(*words)


def test_a_state_dict_loads_into_a_part(aloha):
    words = (NET, "receiver.front_end.weights=net.safetensors")
    state = {"layer.weight": torch.ones(1, 2), "layer.bias": torch.ones(1), "level": torch.ones(())}
    save_file(state, "net.safetensors")
    assert aloha.build(*words).receiver.front_end.layer.weight.tolist() == [[1, 1]]
    with pytest.raises(DiffuraError, match=r"layer.weight in .* has shape \[1, 2\]"):
        aloha.build(*words, "receiver.front_end.width=3")
    save_file({f"model.{name}": value for name, value in state.items()}, "net.safetensors")
    with pytest.raises(DiffuraError, match=r"lacks .*layer.weight"):
        aloha.build(*words)


def test_the_tensors_and_the_code_of_a_part_count_in_the_key(aloha, tmp_path, monkeypatch):
    keys = [key(aloha, NET)]
    monkeypatch.setenv("LEVEL", "2")
    keys.append(key(aloha, NET))
    for forward in ("y, n0", "2 * y, n0"):  # as in a notebook, with no file
        exec(f"class Net(Net):\n def forward(self, y, n0): return {forward}", cell := {
            "Net": sys.modules["own_parts"].Net, "__name__": "cell"
        })  # fmt: skip
        with monkeypatch.context() as edited:
            edited.setattr("own_parts.Net", cell["Net"])
            keys.append(key(aloha, NET))
    assert len(set(keys)) == 4


def test_trained_parts_reload_once_their_class_is_named(aloha, tmp_path, read_rows):
    training = ("task=train", "train.steps=1", "train.validation_frames=1", "train.keep=last")
    words = (NET, "receiver.front_end.width=3")
    out = aloha.run(tmp_path / "out", *training, *words, "loss=own_parts.Loss")
    assert float(read_rows(out / "log.csv")[-1]["loss"]) > 100
    with pytest.raises(DiffuraError, match="other settings"):
        aloha.run(out, *training, *words, "loss={_target_:own_parts.loss,offset:1}")
    weights = f"weights={out / 'weights.safetensors'}"
    with pytest.raises(DiffuraError, match=f"add {NET}$"):
        aloha.build(weights)
    start, trained = (aloha.build(*each).receiver.front_end for each in (words, (weights, NET)))
    assert trained.layer.in_features == 3 and not trained.layer.weight.equal(start.layer.weight)
    save_file(start.state_dict(), "net.safetensors")
    link = aloha.build(weights, NET, "receiver.front_end.weights=net.safetensors")
    assert link.receiver.front_end.layer.weight.equal(start.layer.weight)


@pytest.mark.parametrize("stored", ["own_parts.Net", {"_target_": "own_parts.Net"}])
def test_a_weights_file_imports_nothing(aloha, stored):
    receiver = {"_target_": "aloha.AlohaReceiver", "front_end": stored}
    Weights({}, TrainedFor({}, {"receiver": receiver}, [5], [6.0], {})).save("w")
    with pytest.raises(DiffuraError, match=f"add {NET}"):
        aloha.build("weights=w")
    assert isinstance(
        aloha.build("weights=w", "receiver.front_end=true").receiver.front_end, FrontEnd
    )
    assert "own_parts" not in sys.modules


def test_a_replaced_stock_part_takes_its_trained_constants_with_it(aloha):
    setup = Setup.from_words(["scheme=aloha", "receiver.front_end=true"], [aloha.config_dir])
    link = build_link(setup, 5)
    link.receiver.occupied.assign(0.5)
    trained_for = TrainedFor(setup.choices, setup.link_settings(), [5], [6.0], {})
    Weights.of(link, learnables(link), trained_for).save("w")
    assert aloha.build("weights=w", NET).receiver.occupied().item() == pytest.approx(0.5)


def test_the_command_line_takes_a_part_key_by_key(aloha, tmp_path, monkeypatch, read_rows):
    words = ["scheme=aloha", "frames=1", "workers=1", "out=out", "receiver.front_end.width=3", NET]
    monkeypatch.setattr(sys, "argv", ["diffura", "--config-dir", str(aloha.config_dir), *words])
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    cli.main()
    (row,) = read_rows(tmp_path / "out/results.csv")
    assert row["settings"] == f"receiver.front_end.width=3 {NET}"
