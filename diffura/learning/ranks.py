"""This process's place among the ranks of DDP, from whatever started it."""

import os
import zlib
from dataclasses import dataclass

from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from diffura.errors import DiffuraError, require

_LOOPBACK = "127.0.0.1"
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm's numbers for a batch script or an interactive shell


@dataclass(frozen=True)
class Place:
    """One rank of `count`. The first listens at the address; with port 0 it picks a free one."""

    rank: int = 0
    count: int = 1
    device: int = 0  #: which of its node's devices is this rank's
    siblings: int = 0  #: the ranks after it that it has to start, on its node
    address: str = _LOOPBACK
    port: int = 0


def find_place(devices: int, nodes: int) -> Place:
    """A launcher starts a task for each device, or one for each node, which starts the rest."""
    count = devices * nodes
    if count == 1:
        return Place()
    tasks, task, local, address, port = _launched(devices, nodes)
    require(
        tasks in (count, nodes),
        f"the job has {tasks} task{'s' * (tasks > 1)}, but train.devices={devices} "
        f"train.nodes={nodes} needs one for each device or one for each node",
    )
    address, port = os.environ.get("MASTER_ADDR", address), _number("MASTER_PORT", port)
    require(
        tasks == 1 or port,
        "the ranks need a place to meet: start them with srun or torchrun, or set MASTER_ADDR, "
        "MASTER_PORT and NODE_RANK on each node",
    )
    if tasks == count:
        return Place(task, count, local % devices, 0, address, port)
    return Place(task * devices, count, 0, devices - 1, address, port)


def _launched(devices: int, nodes: int) -> tuple[int, int, int, str, int]:
    """The number of tasks, this one's among all and on its node, and where they meet."""
    env, node = os.environ, _number("NODE_RANK", _number("GROUP_RANK", 0))
    if "LOCAL_RANK" in env:  # torchrun
        local = _number("LOCAL_RANK")
        rank = _number("RANK", node * devices + local)
        return _number("WORLD_SIZE", devices * nodes), rank, local, _LOOPBACK, 0
    if "SUBMITIT_LOCAL_GLOBALID" in env:
        names = (f"SUBMITIT_LOCAL_{name}" for name in ("NTASKS", "GLOBALID", "LOCALID"))
        tasks, task, local = map(_number, names)
        return tasks, task, local, _LOOPBACK, _port(tasks, "SUBMITIT_LOCAL_JOB_ID")
    if _started_by_srun():
        tasks = _number("SLURM_STEP_NUM_TASKS", _number("SLURM_NTASKS", 1))
        address = _LOOPBACK
        if _number("SLURM_STEP_NUM_NODES", _number("SLURM_NNODES", nodes)) > 1:
            hosts = env.get("SLURM_STEP_NODELIST", env.get("SLURM_NODELIST", _LOOPBACK))
            address = SLURMEnvironment.resolve_root_node_address(hosts)
        port = _port(tasks, "SLURM_JOB_ID", "SLURM_STEP_ID")
        return tasks, _number("SLURM_PROCID"), _number("SLURM_LOCALID"), address, port
    return nodes, node, 0, _LOOPBACK, 0


def _started_by_srun() -> bool:
    """A batch script and salloc's shell have Slurm's variables too, but are one process."""
    if "SLURM_STEP_ID" in os.environ:
        return 0 <= _number("SLURM_STEP_ID") < _FIRST_SPECIAL_STEP
    return "SLURM_PROCID" in os.environ and os.environ.get("ENVIRONMENT") != "BATCH"


def _port(tasks: int, *names: str) -> int:
    """A port that the tasks of one job agree on, below those that the system hands out."""
    job = ".".join(os.environ.get(name, "") for name in names)
    return 15000 + zlib.crc32(job.encode()) % 15000 if tasks > 1 else 0


def _number(name: str, default: int = 0) -> int:
    try:
        return int(os.environ.get(name, default))
    except ValueError:
        raise DiffuraError(f"{name} must be a whole number, not {os.environ[name]!r}") from None


class Placed(LightningEnvironment):
    """Tells Lightning a place, so that it looks for no cluster and starts no process."""

    def __init__(self, place: Place, devices: int) -> None:
        super().__init__()
        self.place, self.devices = place, devices

    @property
    def creates_processes_externally(self) -> bool:
        """They are running already."""
        return True

    def global_rank(self) -> int:
        """The rank among all."""
        return self.place.rank

    def local_rank(self) -> int:
        """The device on this node."""
        return self.place.device

    def node_rank(self) -> int:
        """The node."""
        return self.place.rank // self.devices

    def teardown(self) -> None:
        """Leave the launcher's variables to a later run in this process."""
