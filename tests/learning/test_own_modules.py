"""`task=train` on a user's parameters and buffers, with a user's optimiser and callbacks."""

import signal

import pytest
import torch
from aloha import AlohaLink

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.io.tensors import read_tree
from diffura.learning.module import TrainingModule
from diffura.parameters import Damping
from diffura.parameters.weights import Weights
from tests.learning.networks import Net
from tests.learning.test_module import settings

pytestmark = pytest.mark.usefixtures("no_plots")
NET = ("receiver._target_=tests.learning.networks.NetReceiver", "scheme.slot_bits=4", "users=3")
SHORT = (
    *NET, "task=train", "train.steps=4", "train.validate_every=2", "train.validation_frames=2",
    "train.frames=2", "train.keep=last",
)  # fmt: skip
START = {f"receiver.net.{name}": value for name, value in Net(0).state_dict().items()}
COUNT, TURN = "receiver.net.layers.1.num_batches_tracked", "receiver.net.turn"


def values(out):
    return Weights.load(out / "weights.safetensors").values


def moved(out):
    stored = values(out)
    return {name for name in stored if name not in START or not stored[name].equal(START[name])}


def assert_same(first, second):
    torch.testing.assert_close(values(first), values(second), rtol=0, atol=0)


def stop_at(monkeypatch, number):
    loss, calls = AlohaLink.loss, []

    def stopped(self, frames):
        calls.append(result := loss(self, frames))  # the statistics have moved by now
        if len(calls) == number:
            signal.raise_signal(signal.SIGTERM)
        return result

    monkeypatch.setattr(AlohaLink, "loss", stopped)


def test_every_parameter_and_buffer_is_trained_stored_and_loaded(aloha, tmp_path):
    state = torch.get_rng_state()
    stored = values(aloha.run(tmp_path, *SHORT, "train.users=[2,3]"))
    assert torch.get_rng_state().equal(state)
    assert START.keys() - moved(tmp_path) == {"receiver.net.frozen"} <= stored.keys()
    # Both loads add to one set of statistics, and validation adds nothing.
    assert (stored[COUNT].item(), stored[COUNT].dtype) == (4, torch.int64)
    assert stored[TURN].imag != 0.4
    link = aloha.build(*NET, f"weights={tmp_path / 'weights.safetensors'}")
    torch.testing.assert_close(
        {name: link.state_dict()[name] for name in START}, {name: stored[name] for name in START}
    )
    with pytest.raises(DiffuraError, match=r"receiver\.net\."):
        aloha.build(f"weights={tmp_path / 'weights.safetensors'}")


@pytest.mark.parametrize(
    "schedule",
    [
        "{_target_:torch.optim.lr_scheduler.MultiStepLR,milestones:[1,3]}",
        "{_target_:torch.optim.lr_scheduler.ReduceLROnPlateau,patience:0,threshold:0.99}",
    ],
)
def test_a_stopped_run_goes_on_exactly(aloha, tmp_path, monkeypatch, schedule):
    words = (*SHORT, "train.optimizer=torch.optim.AdamW", f"train.scheduler={schedule}")
    unbroken = aloha.run(tmp_path / "unbroken", *words)
    stop_at(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt, match="step 2 is saved"):
        aloha.run(tmp_path, *words)
    assert_same(aloha.run(tmp_path, *words), unbroken)
    groups = read_tree(tmp_path / "last.ckpt")["optimizer_states"][0]["param_groups"]
    assert [group["lr"] for group in groups] == pytest.approx([0.05 / 100, 0.005 / 100])
    with pytest.raises(DiffuraError, match="other settings"):
        aloha.run(tmp_path, *SHORT)


def test_ddp_averages_the_gradients_of_a_users_module(aloha, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    words = (*SHORT, "train.steps=1", "+receiver.dropout=0", "train.clip=1e9")
    sgd = ("train.optimizer=torch.optim.SGD", "train.optimizer.lr=0.1", "train.devices=2")
    stored = values(aloha.run(tmp_path, *words, *sgd))
    module = TrainingModule([aloha.build(*NET, "+receiver.dropout=0")], settings(ebn0_db=[6.0]))
    for rank in range(2):
        link, frames = module.draw(0, rank, 2)
        link.training_loss(frames).backward()
        if rank == 0:
            mean = link.receiver.net.layers[1].running_mean.clone()
    turn = link.receiver.net.turn
    torch.testing.assert_close(stored[TURN], turn.detach() - 0.1 * turn.grad / 2)
    torch.testing.assert_close(stored["receiver.net.layers.1.running_mean"], mean)


def test_a_default_list_gains_the_users_module_and_a_given_one_stands(aloha, tmp_path):
    default = "train.words=['train.parameters=[occupied,replaced]']"
    assert {"receiver.occupied", TURN} <= moved(aloha.run(tmp_path / "a", *SHORT, default))
    assert "receiver.collided" not in values(tmp_path / "a")
    assert moved(aloha.run(tmp_path / "b", *SHORT, "train.parameters=[occupied]")) == {
        "receiver.occupied"  # and no statistic of the module that rests
    }
    assert moved(aloha.run(tmp_path / "c", *SHORT, "train.parameters=[layers.3]")) == {
        "receiver.net.layers.3.weight", "receiver.net.layers.3.bias",
    }  # fmt: skip


def test_a_parameter_without_gradient_is_named(aloha, tmp_path, monkeypatch):
    monkeypatch.setattr(Net, "forward", lambda self, y: y * self.turn)
    with pytest.warns(DiffuraWarning, match=r"no gradient to receiver\.net\.layers\.3\.bias in 4"):
        aloha.run(tmp_path, *SHORT, "train.parameters=[turn,3.bias]")


def test_a_step_that_is_not_finite_leaves_no_statistics(aloha, tmp_path, monkeypatch):
    forward, factors = Net.forward, iter([1, torch.nan, 1, 1])
    monkeypatch.setattr(
        Net, "forward", lambda self, y: forward(self, y * (next(factors) if self.training else 1))
    )
    stored = values(aloha.run(tmp_path, *SHORT))
    assert stored[COUNT] == 3 and all(value.isfinite().all() for value in stored.values())


def test_lightnings_loggers_and_callbacks(aloha, tmp_path, read_rows):
    callbacks = (
        "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:pupe,patience:1,min_delta:9}",
        "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,save_last:true}",
        "lightning.pytorch.callbacks.LearningRateMonitor",
    )
    logger = "train.logger=lightning.pytorch.loggers.CSVLogger"
    aloha.run(tmp_path, *SHORT, logger, f"train.callbacks=[{','.join(callbacks)}]")
    assert read_rows(tmp_path / "log.csv")[-1]["step"] == "2"
    (metrics,) = tmp_path.rglob("metrics.csv")
    assert {"loss", "pupe", "lr-Adam/pg2"} <= read_rows(metrics)[0].keys()
    assert Weights.load(metrics.parent / "checkpoints" / "last.ckpt").values[COUNT] == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train.parameters=[frozen]", "'frozen' is frozen"),
        ("train.parameters=[nett]", r"collided, receiver\.net\.turn"),
        ("train.optimizer=torch.optim.Adan", "cannot build train.optimizer"),
        ("train.optimizer=3", "must be a dotted name"),
        ("train.optimizer={_target_:torch.optim.SGD,lr:1} train.learning_rate=1", "its own"),
        ("train.scheduler=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("train.callbacks=[torch.nn.ReLU]", "gives ReLU, not Callback"),
        ("train.network_learning_rate=0", "network_learning_rate must be"),
    ],
)
def test_bad_settings_get_one_line(aloha, tmp_path, words, message):
    with pytest.raises(DiffuraError, match=message) as refusal:
        aloha.run(tmp_path, *SHORT, *words.split())
    assert "\n" not in str(refusal.value)


def test_an_ablation_learns_a_users_module_as_one_group(aloha, tmp_path, read_rows):
    words = ("task=ablate", "frames=2", "ablate.tuning_frames=1", "train.steps=2")
    aloha.run(tmp_path, *SHORT, *words, "train.words=['train.parameters=[occupied]']")
    variants = [row["variant"] for row in read_rows(tmp_path / "ablation.csv")]
    assert variants[2:] == ["occupied learned", "receiver.net learned", "all learned"]
    alone = moved(tmp_path / "learned" / "receiver_net")
    assert TURN in alone and alone | {"receiver.occupied"} == moved(tmp_path / "learned" / "all")


def test_a_constant_that_has_become_learnable_joins_a_resumed_run(aloha, tmp_path, monkeypatch):
    words = (*SHORT[1:], "train.parameters=all")
    unbroken = values(aloha.run(tmp_path / "unbroken", *words))
    stop_at(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        aloha.run(tmp_path, *words)
    kind = type(aloha.build().receiver)
    begin = kind.__init__

    def extended(self, encoder, users, occupied, collided):
        begin(self, encoder, users, occupied, collided)
        vars(self)["_modules"] = {"new": Damping("new", 0.5), **self._modules}

    monkeypatch.setattr(kind, "__init__", extended)
    resumed = values(aloha.run(tmp_path, *words))
    assert resumed.pop("receiver.new") == 0.5
    assert resumed == unbroken


def test_a_run_resumes_after_its_constants_have_moved(aloha, tmp_path, monkeypatch, read_rows):
    words = (*SHORT[1:], "train.parameters=[occupied,collided]")
    unbroken = aloha.run(tmp_path / "unbroken", *words)
    stop_at(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        aloha.run(tmp_path, *words)
    kind = type(aloha.build().receiver)
    begin = kind.__init__

    def restructured(self, encoder, users, occupied, collided):
        begin(self, encoder, users, occupied, collided)
        self.low = self._modules.pop("occupied")  # under another name, and now the second
        vars(self).update(occupied=self.low, former_names={"occupied": "low"})

    monkeypatch.setattr(kind, "__init__", restructured)
    assert (
        values(aloha.run(tmp_path, *words))["receiver.low"] == values(unbroken)["receiver.occupied"]
    )
    assert read_rows(tmp_path / "log.csv") == read_rows(unbroken / "log.csv")
