"""DDP under each launcher. The ranks meet on the loopback interface."""

import os
import signal

import pytest
from aloha import AlohaLink
from lightning.fabric.plugins.environments.lightning import find_free_network_port

from diffura import DiffuraError
from diffura.io.tensors import read_tree
from diffura.learning.ranks import find_place
from diffura.parameters.weights import Weights

SHORT = ("task=train", "train.steps=8", "train.validate_every=4", "train.validation_frames=4")
TWO = (*SHORT, "train.devices=2", "train.frames=2")
SRUN = "SLURM_NTASKS=2 SLURM_PROCID=1 SLURM_LOCALID=1 SLURM_JOB_ID=71 SLURM_STEP_ID=0"
SCRIPT = "SLURM_NTASKS=2 SLURM_PROCID=0 SLURM_LOCALID=0"


@pytest.fixture(autouse=True)
def launcher(monkeypatch):
    """Clears the variables of any real launcher, and sets those of a made-up one."""
    for name in list(os.environ):
        if name.startswith(("SLURM", "SUBMITIT", "MASTER_")) or name.endswith(("RANK", "_SIZE")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")

    def start(variables):
        for variable in variables.split():
            monkeypatch.setenv(*variable.split("="))

    return start


@pytest.mark.parametrize(
    ("variables", "nodes", "place"),
    [
        ("", 1, (0, 0, 1)),
        (SRUN, 1, (1, 1, 0)),
        (f"{SRUN} SLURM_LOCALID=0", 2, (2, 0, 1)),
        (f"{SRUN} SLURM_NTASKS=4 SLURM_PROCID=3", 2, (3, 1, 0)),
        (f"{SCRIPT} ENVIRONMENT=BATCH", 1, (0, 0, 1)),
        (f"{SCRIPT} SLURM_STEP_ID=4294967290", 1, (0, 0, 1)),
        (f"{SCRIPT} SLURM_STEP_ID=3 SLURM_STEP_NUM_TASKS=1", 1, (0, 0, 1)),
        (f"{SCRIPT} LOCAL_RANK=1 RANK=3 WORLD_SIZE=4 MASTER_PORT=29500", 2, (3, 1, 0)),
        ("SUBMITIT_LOCAL_NTASKS=1 SUBMITIT_LOCAL_GLOBALID=0", 1, (0, 0, 1)),
        (
            "SUBMITIT_LOCAL_NTASKS=2 SUBMITIT_LOCAL_GLOBALID=1 SUBMITIT_LOCAL_LOCALID=1",
            1,
            (1, 1, 0),
        ),
        ("NODE_RANK=1 MASTER_PORT=29500", 2, (2, 0, 1)),
    ],
)
def test_the_rank_the_device_and_the_siblings_to_start(launcher, variables, nodes, place):
    launcher(variables)
    found = find_place(2, nodes)
    assert (found.rank, found.device, found.siblings) == place
    assert (found.count, found.address) == (2 * nodes, "127.0.0.1")


def test_the_tasks_of_a_step_agree_on_a_port_of_its_own(launcher):
    ports = []
    for change in ("", "SLURM_PROCID=0", "SLURM_STEP_ID=1"):
        launcher(f"{SRUN} {change}")
        ports.append(find_place(2, 1).port)
    assert ports[0] == ports[1] != ports[2]


def test_a_job_that_cannot_give_the_ranks_is_refused(launcher):
    with pytest.raises(DiffuraError, match="need a place to meet"):
        find_place(1, 2)
    launcher(SRUN)
    assert find_place(1, 1).count == 1
    with pytest.raises(DiffuraError, match=r"has 2 tasks, but train\.devices=3"):
        find_place(3, 1)


@pytest.mark.usefixtures("no_plots")
def test_ranks_that_are_stopped_go_on_under_another_launcher_as_one_process_would(
    aloha, tmp_path, launcher, monkeypatch
):
    """This process starts its sibling and gets SIGTERM; then it is the first task of srun's two."""
    alone = aloha.run(tmp_path / "alone", *SHORT, "train.frames=4")
    loss, calls = AlohaLink.loss, []

    def stopped(self, frames):
        calls.append(frames)
        if len(calls) == 7:
            signal.raise_signal(signal.SIGTERM)
        return loss(self, frames)

    monkeypatch.setattr(AlohaLink, "loss", stopped)
    with pytest.raises(KeyboardInterrupt, match="step 6 is saved"):
        aloha.run(tmp_path, *TWO)
    launcher(f"{SRUN} MASTER_PORT={find_free_network_port()}")
    second = aloha.start(*TWO, f"out={tmp_path}")
    launcher("SLURM_PROCID=0 SLURM_LOCALID=0")
    aloha.run(tmp_path, *TWO)
    assert second.communicate(timeout=240) == ("", "")
    assert (second.returncode, len(calls)) == (0, 8 + 1)
    ours, theirs = (Weights.load(out / "last.ckpt").values for out in (tmp_path, alone))
    for name, value in theirs.items():
        assert ours[name].item() == pytest.approx(value.item(), rel=1e-4)


def test_a_submitit_job_starts_its_own_ranks(aloha, tmp_path):
    launcher = ("--multirun", "hydra/launcher=submitit_local")
    process = aloha.start(*TWO, f"out={tmp_path}", *launcher, cwd=tmp_path)
    _, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    assert read_tree(tmp_path / "last.ckpt")["global_step"] == 8
    (log,) = tmp_path.rglob("*_log.out")
    assert log.read_text().count("Weights:") == 1
