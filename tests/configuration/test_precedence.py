"""Each layer of settings prevails over those before it, in one composition."""

import hydra
import pytest
import torch

import diffura
from diffura.configuration import Setup, adopting, build_link, composing
from diffura.configuration.composing import Configs
from diffura.parameters import learnables
from diffura.parameters.weights import TrainedFor, Weights

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
KEY = "receiver.collided"
LAYERS = ("defaults", "experiment", "words", "adapt_words", "weights", "curve", "own", "command")
#: The value that each layer sets. The example scheme's default is 1.2.
VALUES = {name: 1.2 + index for index, name in enumerate(LAYERS)}


def save_weights(path, collided, channel="diffura.channels.Cell"):
    receiver = {"_target_": "aloha.AlohaReceiver", "occupied": 0.8, "collided": collided}
    settings = {"receiver": receiver, "channel": {"_target_": channel}}
    trained_for = TrainedFor({"scheme": "aloha", "channel": "impulsive"}, settings, [5], [6.0], {})
    constants = {f"receiver.{name}": torch.tensor(0.5) for name in ("occupied", "collided")}
    Weights(constants, trained_for).save(path)
    return path


@pytest.fixture
def reads(monkeypatch):
    """The configs that Hydra has read, with nothing remembered between compositions."""
    names, usual = [], hydra.compose
    monkeypatch.setattr(composing, "_stamp", lambda _: None)
    monkeypatch.setattr(hydra, "compose", lambda n, *a, **k: names.append(n) or usual(n, *a, **k))
    return names


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    (folder / "experiment").mkdir()
    for path, head, layer in (
        ("experiment/study.yaml", "# @package _global_", "experiment"),
        ("mine.yaml", "defaults: [config, _self_]", "own"),
    ):
        (folder / path).write_text(f"{head}\nreceiver: {{collided: {VALUES[layer]}}}\n")
    save_weights(folder / "w.safetensors", VALUES["weights"])
    return folder


@pytest.mark.parametrize("top", LAYERS)
def test_each_layer_prevails_over_those_before_it(aloha, folder, top):
    present = LAYERS[: LAYERS.index(top) + 1]
    words = {
        "defaults": "scheme=aloha traffic=poisson",
        "experiment": "experiment=study",
        "words": f"train.words=['{KEY}={VALUES['words']}']",
        "adapt_words": f"+train.adapt_words.default=['{KEY}={VALUES['adapt_words']}']",
        "weights": f"weights={folder / 'w.safetensors'}",
        "curve": f"+curves.one=['{KEY}={VALUES['curve']}']",
        "own": "",
        "command": f"{KEY}={VALUES['command']}",
    }
    configs = Configs.at([aloha.config_dir, folder], "mine" if "own" in present else None)
    setup = Setup.from_words(" ".join(words[layer] for layer in present).split(), configs)
    assert setup.curves()[0].for_training().plain(KEY) == pytest.approx(VALUES[top])


@pytest.mark.parametrize("word", ["weights={}/w.safetensors", "+receiver.pretrained=w"])
def test_a_setup_with_weights_composes_once(aloha, folder, reads, monkeypatch, word):
    monkeypatch.setattr(adopting, "PRETRAINED_DIR", folder)
    words = [word.format(folder), "receiver.occupied=0.3", "channel.adc_bits=4"]
    setup = Setup.from_words(words + ["scheme=aloha"] * ("+" in word), [aloha.config_dir])
    receiver = build_link(setup, 5).receiver
    assert len(reads) == 1
    assert setup.plain(KEY) == VALUES["weights"]
    assert [receiver.occupied().item(), receiver.collided().item()] == pytest.approx([0.3, 0.5])
    assert setup.for_training().config.receiver.front_end
    assert len(reads) == 2


def test_a_word_that_repeats_the_start_of_training_keeps_the_trained_constant(aloha, folder):
    link = aloha.build(f"weights={folder / 'w.safetensors'}", f"{KEY}={VALUES['weights']}")
    assert link.receiver.collided().item() == pytest.approx(0.5)


def test_weights_choose_the_groups_that_are_left_open(aloha, folder):
    def channel(*words):
        return Setup.from_words(words, [aloha.config_dir, folder]).choices["channel"]

    named = f"weights={folder / 'w.safetensors'}"
    assert channel(named) == channel("weights=${out}/w.safetensors", f"out={folder}") == "impulsive"
    assert channel(named, "channel=awgn") == "awgn"
    assert channel(named, "scheme=aloha", "experiment=study") == "awgn"
    with pytest.raises(diffura.DiffuraError, match="for scheme=aloha, not for scheme=tanner"):
        channel(named, "scheme=tanner")


@pytest.mark.parametrize("stored", ["${oc.env:HOME}", {"_target_": "builtins.dict"}])
def test_a_weights_file_is_only_data(aloha, tmp_path, stored):
    named = f"weights={save_weights(tmp_path / 'w.safetensors', stored)}"
    assert Setup.from_words([named], [aloha.config_dir]).plain(KEY) == VALUES["defaults"]
    assert aloha.build(named, f"{KEY}=3").receiver.collided().item() == pytest.approx(0.5)


def test_a_tied_constant_keeps_its_trained_value_at_another_depth(tmp_path):
    setup = Setup.from_words(["scheme=tanner", "receiver.steps=2"])
    (name,) = (name for name in learnables(build_link(setup, 4)) if "threshold" in name)
    trained_for = TrainedFor({"scheme": "tanner"}, setup.link_settings(), [4], [16.0], {})
    Weights({name: torch.full((2,), 7.0)}, trained_for).save(tmp_path / "w.safetensors")
    for word, value in (("receiver.order=3", 7.0), ("receiver.threshold=3", 3.0)):
        link = diffura.build(f"weights={tmp_path / 'w.safetensors'}", "receiver.steps=3", word)
        assert learnables(link)[name].value().tolist() == pytest.approx([value] * 3)


@pytest.mark.parametrize(
    ("listed", "trained"), [("[]", ["front_end.*"]), ("[occupied]", ["occupied"])]
)
def test_a_given_list_of_parameters_stands_unless_it_is_empty(aloha, listed, trained):
    words = ["scheme=aloha", "channel.adc_bits=3", f"train.parameters={listed}"]
    setup = Setup.from_words(words, [aloha.config_dir]).for_training()
    assert setup.plain("train.parameters") == trained


def test_an_override_of_the_scheme_replaces_all_that_its_key_sets(tmp_path):
    words = ["scheme=odma", "scheme.message_bits=40", "scheme.channel_uses=900", "users=12"]
    setup = Setup.from_words([*words, "scheme.powers_db=[0,3]"])
    first, second = (name for name in learnables(build_link(setup, 12)) if "power_" in name)
    trained_for = TrainedFor(setup.choices, setup.link_settings(), [12], [1.0], {})
    Weights({first: torch.tensor(0.5), second: torch.tensor(5.0)}, trained_for).save(tmp_path / "w")
    for word, gap_db in (("scheme.powers_db=[0,3]", 10), ("scheme.powers_db=[0,9]", 9)):
        parts = learnables(diffura.build(*words, f"weights={tmp_path / 'w'}", word))
        assert (parts[second]() / parts[first]()).log10().item() == pytest.approx(gap_db / 10)
