import pickle

import pytest
import torch
from aloha import AlohaLink

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation import evaluate
from diffura.io.tensors import read_tree, write_tree
from diffura.parameters.weights import Weights

pytestmark = pytest.mark.usefixtures("no_plots")
SHORT = (
    "task=train",
    "train.steps=12",
    "train.validate_every=4",
    "train.frames=4",
    "train.validation_frames=20",
)


def values(path):
    return {name: value.tolist() for name, value in Weights.load(path).values.items()}


@pytest.fixture
def trained(aloha, tmp_path):
    words = ("train.users=[3,5]", "train.ebn0_db=[5,7]", "scheme.slot_bits=6")
    return aloha.run(tmp_path / "trained", *SHORT, *words) / "weights.safetensors"


def test_trained_weights_beat_the_start_on_unseen_frames(aloha, trained):
    links = aloha.build(f"weights={trained}"), aloha.build("scheme.slot_bits=6")
    assert links[0].channel_uses == links[1].channel_uses  # the file brings its settings
    learned, hand_set = (evaluate(link, 6, 200, batch_size=50, workers=1)["pupe"] for link in links)
    assert learned.high < hand_set.low
    assert values(trained.with_name("best.ckpt")) == values(trained)


def test_use_outside_the_training_is_warned_of(aloha, trained):
    with pytest.warns(
        DiffuraWarning, match=r"slot_bits=5 \(trained for 6\).*users=9 \(trained for 3 to 5"
    ):
        aloha.build(f"weights={trained}", "users=9", "scheme.slot_bits=5")


@pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
def test_a_word_replaces_the_trained_constant_that_it_sets(aloha, trained):
    def constants(*words):
        receiver = aloha.build(f"weights={trained}", *words).receiver
        return [receiver.occupied().item(), receiver.collided().item()]

    occupied, collided = (values(trained)[f"receiver.{name}"] for name in ("occupied", "collided"))
    assert occupied != pytest.approx(0.7) and collided != pytest.approx(1.2)
    assert constants("receiver.collided=2") == pytest.approx([occupied, 2])
    assert constants("receiver.collided=1.2") == pytest.approx([occupied, collided])  # the start


def test_bad_weights_are_refused(aloha, trained, tmp_path):
    def refused(message, change=None, data=None):
        path = tmp_path / "bad"
        if change:
            tree = read_tree(trained)
            tree["weights"] |= change
            write_tree(path, tree)
        else:
            path.write_bytes(data)
        with pytest.raises(DiffuraError, match=message):
            aloha.build(f"weights={path}")

    refused(r"shape \[3\], but", {"receiver.occupied": torch.ones(3)})
    refused("not finite", {"receiver.occupied": torch.tensor(float("nan"))})
    refused("out of its range", {"receiver.occupied": torch.tensor(-1.0)})
    refused("does not have", {"receiver.other": torch.ones(())})
    refused(
        "format version 7", data=trained.read_bytes().replace(b'version\\": 1', b'version\\": 7')
    )
    for data in (b"", trained.read_bytes()[:-3], pickle.dumps({"weights": 1})):
        refused("is not a weights file", data=data)
    with pytest.raises(DiffuraError, match="are for scheme=aloha"):
        aloha.build(f"weights={trained}", "scheme=skp")


def test_a_weights_file_can_name_no_code(aloha, trained):
    tree = read_tree(trained)
    settings = tree["trained_for"]["settings"]
    settings["scheme"] |= {"slot_bits": {"_target_": "builtins.int"}, "payload_bits": "${seed}"}
    settings["receiver"]["_target_"] = "builtins.dict"
    write_tree(trained, tree)
    with pytest.warns(DiffuraWarning):
        assert aloha.build(f"weights={trained}").message_bits == 7 + 12


@pytest.mark.parametrize("keep", ["best", "last"])
def test_the_step_that_is_kept(aloha, tmp_path, monkeypatch, keep):
    loss = AlohaLink.loss
    monkeypatch.setattr(AlohaLink, "loss", lambda self, frames: -loss(self, frames))
    aloha.run(tmp_path, *SHORT, f"train.keep={keep}")
    assert values(tmp_path / "best.ckpt") != values(tmp_path / "last.ckpt")
    assert values(tmp_path / "weights.safetensors") == values(tmp_path / f"{keep}.ckpt")


def test_only_the_named_constants_move(aloha, tmp_path):
    aloha.run(tmp_path, *SHORT, "train.parameters=[occupied]")
    last = values(tmp_path / "last.ckpt")
    state = read_tree(tmp_path / "last.ckpt")["state_dict"]
    assert state["_registered.0.receiver.collided.raw"].exp() == pytest.approx(1.2)
    assert list(last) == ["receiver.occupied"]
    assert last["receiver.occupied"] < 0.7
    with pytest.raises(DiffuraError, match="there are occupied, collided"):
        aloha.run(tmp_path / "typo", *SHORT, "train.parameters=[ocupied]")


def test_a_step_that_is_not_finite_is_skipped_and_counted(aloha, tmp_path, monkeypatch, read_rows):
    loss, factors = AlohaLink.loss, iter([1, float("nan"), 1, float("inf")] + [1] * 8)
    monkeypatch.setattr(AlohaLink, "loss", lambda self, frames: next(factors) * loss(self, frames))
    aloha.run(tmp_path, *SHORT)
    assert read_rows(tmp_path / "log.csv")[-1]["skipped_steps"] == "2"
    assert 0 < values(tmp_path / "last.ckpt")["receiver.occupied"] < 0.7


def test_the_ablation_pairs_every_variant_with_the_grid(aloha, tmp_path, read_rows):
    grid = ("ablate.grid={occupied:[0.3,0.9],collided:[1.1,1.6]}", "ablate.tuning_frames=50")
    depths = ("ablate.depth_key=scheme.slot_bits", "ablate.depths=[7]")
    aloha.run(tmp_path, *SHORT, "task=ablate", "frames=100", *grid, *depths)
    rows = {row["variant"]: row for row in read_rows(tmp_path / "ablation.csv")}
    assert list(rows) == [
        "hand-set",
        "best of the grid",
        "occupied learned",
        "collided learned",
        "all learned",
    ]
    assert values(tmp_path / "grid.safetensors") == pytest.approx(
        {"receiver.occupied": 0.3, "receiver.collided": 1.6}
    )
    hand_set, best = (float(rows[name]["total_error"]) for name in ("hand-set", "best of the grid"))
    assert hand_set == pytest.approx(
        evaluate(aloha.build(), 6, 100, workers=1)["total_error"].value, rel=1e-5
    )
    assert float(rows["hand-set"]["minus_grid"]) == pytest.approx(hand_set - best, rel=1e-4)
    more_misses = float(rows["hand-set"]["pupe"]) - float(rows["best of the grid"]["pupe"])
    assert float(rows["hand-set"]["pupe_minus_grid"]) == pytest.approx(more_misses, abs=1e-5)
    assert rows["hand-set"]["verdict"] == "worse than the grid"
    assert len(read_rows(tmp_path / "depth.csv")) == 3
    assert {row["note"] for row in rows.values()} == {""}


def test_the_ablation_says_when_validation_kept_the_start(aloha, tmp_path, monkeypatch, read_rows):
    loss = AlohaLink.loss
    monkeypatch.setattr(AlohaLink, "loss", lambda self, frames: -loss(self, frames))
    words = (*SHORT, "task=ablate", "ablate.groups=null", "ablate.tuning_frames=1", "frames=2")
    kept = tmp_path / "learned" / "all" / "weights.safetensors"
    for out, given in ((tmp_path, ()), (tmp_path / "given", (f"weights={kept}",))):
        notes = [row["note"] for row in read_rows(aloha.run(out, *words, *given) / "ablation.csv")]
        assert notes == ["", "", "validation kept the starting values"]


@pytest.mark.parametrize("keep", ["best", "last"])
def test_a_rerun_mends_any_file(aloha, tmp_path, monkeypatch, keep):
    loss = AlohaLink.loss  # turned round, so that the best step is not the last
    monkeypatch.setattr(AlohaLink, "loss", lambda self, frames: -loss(self, frames))
    words = (*SHORT, "train.steps=4", f"train.keep={keep}")
    files = [tmp_path / name for name in ("weights.safetensors", "best.ckpt", "last.ckpt")]

    def contents():
        return [(tmp_path / "log.csv").read_text(), *map(values, files)]

    aloha.run(tmp_path, *words)
    whole = contents()
    assert whole[2] != whole[3]
    for path in (*files[:2], tmp_path / "log.csv"):
        path.write_bytes(path.read_bytes()[:100])
    aloha.run(tmp_path, *words)
    assert contents() == whole
    files[0].unlink()
    files[2].write_bytes(b"")
    aloha.run(tmp_path, *words)
    assert contents() == whole
    files[1].unlink()
    files[2].unlink()
    with pytest.raises(DiffuraError, match=r"delete weights\.safetensors to train anew"):
        aloha.run(tmp_path, *words)


def test_weights_find_a_constant_under_its_former_name(aloha, trained):
    link = aloha.build("scheme.slot_bits=6")
    receiver = link.receiver
    receiver.tests = torch.nn.ModuleDict({"low": receiver.occupied})
    del receiver.occupied
    receiver.former_names = {"occupied": "tests.low"}
    Weights.load(trained).apply(link)
    assert receiver.tests.low().item() == pytest.approx(values(trained)["receiver.occupied"])
