"""Counts of a changed receiver stand apart, and a new key orphans nothing."""

import hashlib
import importlib
import sys
from abc import ABC

import numpy as np
import pytest
import torch

import diffura
from diffura import moved
from diffura.configuration import Setup, adopting, build_link
from diffura.evaluation.store import key_of
from diffura.parameters.weights import TrainedFor, Weights
from diffura.schemes import tanner
from diffura.schemes.tanner import PeelingReceiver
from diffura.tasks import points
from diffura.tasks.identity import counts_identity, link_identity, revision

pytestmark = pytest.mark.usefixtures("no_plots")
TANNER = ("scheme=tanner", "users=4", "workers=1", "progress=false", "plot.references=false")


def test_a_revised_receiver_begins_a_row_of_its_own(tmp_path, monkeypatch, read_rows):
    diffura.run(*TANNER, "frames=2", f"out={tmp_path}")
    monkeypatch.setattr(PeelingReceiver, "revision", 7, raising=False)
    diffura.run(*TANNER, "frames=3", f"out={tmp_path}")
    rows = {row["revision"]: row["frames"] for row in read_rows(tmp_path / "results.csv")}
    assert rows == {"": "2", "PeelingReceiver=7": "3"}


def test_a_user_s_receiver_counts_by_its_code(aloha, tmp_path, monkeypatch, read_rows):
    monkeypatch.syspath_prepend(tmp_path)
    source = "from aloha import AlohaReceiver\nclass Mine(AlohaReceiver):\n    level = "
    for text, rows in (("1", 1), ("1  # a remark", 1), ("222", 2)):
        (tmp_path / "mine.py").write_text(source + text)
        sys.modules.pop("mine", None)
        importlib.invalidate_caches()
        out = aloha.run(tmp_path / "out", "frames=2", "receiver._target_=mine.Mine")
        assert len(read_rows(out / "results.csv")) == rows


def test_a_later_key_counts_only_away_from_its_default():
    plain, same, other = (
        link_identity(Setup.from_words(["scheme=tanner", *words]))
        for words in ([], ["channel.adc_bits=null"], ["channel.adc_bits=3"])
    )
    assert plain["channel"] == {"_target_": "diffura.channels.Rayleigh", "antennas": 4}
    assert key_of(plain) == key_of(same) != key_of(other)


@pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
def test_a_renamed_class_keeps_its_key_and_its_weights(tmp_path, monkeypatch):
    def identity(*words):
        setup = Setup.from_words(["scheme=tanner", "receiver=enhanced", *words])
        return counts_identity(setup, build_link(setup, 4))

    then = Setup.from_words(["scheme=tanner", "receiver=enhanced", "receiver.steps=3"])
    trained_for = TrainedFor(then.choices, then.link_settings(), [4], [16.0], {})
    Weights({}, trained_for).save(tmp_path / "w.safetensors")
    before, kind = identity(), type("Renamed", (tanner.EnhancedReceiver,), {})
    kind.__module__ = tanner.__name__
    monkeypatch.setattr(tanner, "Renamed", kind, raising=False)
    first = "schemes.tanner.EnhancedReceiver"
    monkeypatch.setitem(moved.FIRST_NAMES, "schemes.tanner.Renamed", first)
    renamed = "receiver._target_=diffura.schemes.tanner.Renamed"
    assert identity(renamed) == before
    words = (f"weights={tmp_path / 'w.safetensors'}", renamed, "users=4", "ebn0_db=16")
    assert diffura.build(*words).receiver.steps == 3


@pytest.mark.parametrize("name", ["gains.npy", "gains"])
def test_a_file_counts_as_it_was_read(tmp_path, monkeypatch, name):
    def save(seed):
        with (tmp_path / name).open("wb") as file:
            np.save(file, np.random.default_rng(seed).normal(size=(60, 4, 2)) @ [1, 1j])
        return f"sha256:{hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()}"

    monkeypatch.chdir(tmp_path)
    first = save(0)
    setup = Setup.from_words(["scheme=tanner", "channel=file", f"channel.path={name}"])
    link = build_link(setup, 4)
    save(0)  # the same content is no change
    build_link(setup, 5)
    save(1)
    assert counts_identity(setup, link)["channel"]["path"] == first
    with pytest.raises(diffura.DiffuraError, match="has changed during the run"):
        build_link(setup.with_words("receiver.order=2"), 4)


@pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("begun_by_0_2_0", [False, True])
def test_a_value_that_replaces_a_trained_constant_has_a_key_of_its_own(
    aloha, tmp_path, monkeypatch, order, begun_by_0_2_0
):
    (tmp_path / "experiment").mkdir()
    study = "# @package _global_\nreceiver: {collided: 3, pretrained: w}"
    (tmp_path / "experiment/study.yaml").write_text(study)
    start = Setup.from_words(["scheme=aloha"], [aloha.config_dir])
    trained_for = TrainedFor(start.choices, start.link_settings(), [5], [6.0], {})
    Weights({"receiver.collided": torch.tensor(2.0)}, trained_for).save(tmp_path / "w.safetensors")
    monkeypatch.setattr(adopting, "PRETRAINED_DIR", tmp_path)

    def key(given):
        words = ["scheme=aloha", "experiment=study", *["receiver.collided=3"] * given]
        setup = Setup.from_words(words, [aloha.config_dir, tmp_path])
        point = points.Point(setup, build_link(setup, 5), 6.0)
        assert point.link.receiver.collided().item() == pytest.approx(2 + given)
        return point.log(tmp_path).folder.name

    def as_in_0_2_0(setup, link):
        return {k: v for k, v in counts_identity(setup, link).items() if k != "replaced"}

    with monkeypatch.context() as then:
        if begun_by_0_2_0:
            then.setattr(points, "counts_identity", as_in_0_2_0)
        first = key(order[0])
    assert key(order[1]) != first == key(order[0])


def test_a_library_s_base_of_our_class_is_no_class_of_the_user_s(aloha):
    link = aloha.build()
    before = revision(link)
    link.step = type("Step", (torch.nn.Module, ABC), {"__module__": "diffura.inference"})()
    assert revision(link) == before
