import os
from types import SimpleNamespace

import pytest
import torch

from diffura import DiffuraError, machine
from diffura.errors import require_memory
from diffura.evaluation.workers import Workers

V2 = "30 23 0:26 / {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "33 32 0:30 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / {top}/unified rw - cgroup2 cgroup2 rw"
)
IN_V1 = "4:memory:/jobs/7\n3:cpuset:/\n2:cpu,cpuacct:/jobs/7\n0::/"
GB = 10**9


def version_1(group, quota, limit):
    return {
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100000,
        f"memory/{group}/memory.limit_in_bytes": limit,
    }


#: The process's groups, the mounts, the root that they show, the files; the cores and the memory.
CASES = {
    "a container": ("0::/", V2, "/", {"cpu.max": "150000 100000", "memory.max": 2 * GB}, 2, 2),
    "no limit": ("0::/", V2, "/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 100),
    "more than there is": ("0::/", V2, "/", {"cpu.max": "99 1", "memory.max": 500 * GB}, 64, 100),
    "a tenth of a core": ("0::/", V2, "/", {"cpu.max": "10000 100000"}, 1, 100),
    "a step of a job": (
        "0::/job/step",
        V2,
        "/",
        {"job/memory.max": 3 * GB, "job/step/memory.max": "max", "other/memory.max": GB}
        | {"job/cpu.max": "800000 100000", "job/step/cpu.max": "200000 50000"},
        4,
        3,
    ),
    "version 1": (IN_V1, V1, "/", version_1("jobs/7", 300000, 4 * GB), 3, 4),
    "version 1 above": (IN_V1, V1, "/", version_1("jobs", 300000, 4 * GB), 3, 4),
    "version 1 container": (IN_V1, V1, "/jobs/7", version_1(".", 500000, 6 * GB), 5, 6),
    "version 1 no limit": (IN_V1, V1, "/", version_1("jobs/7", -1, 2**63 - 4096), 64, 100),
    "no groups": ("", "", "/", {}, 64, 100),
}


@pytest.fixture
def large_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=100 * GB))
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)


@pytest.mark.parametrize("case", CASES)
def test_workers_and_memory_follow_the_control_groups(large_machine, tmp_path, case):
    groups, mounts, root, files, cores, gigabytes = CASES[case]
    top = tmp_path / "control groups"
    for name, value in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{value}\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        mounts.format(top=str(top).replace(" ", r"\040"), root=root)
    )
    assert Workers().count == cores
    require_memory("a frame", gigabytes * GB)
    owner = "this machine" if gigabytes == 100 else "this job or container"
    with pytest.raises(DiffuraError, match=f"{owner} has {gigabytes} GB"):
        require_memory("a frame", gigabytes * GB + 1)


def test_memory_is_checked_on_the_device(large_machine, monkeypatch):
    sizes = SimpleNamespace(total_memory=8 * GB)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: sizes)
    require_memory("a batch", 9 * GB, torch.device("cpu"))
    require_memory("a batch", 9 * GB, torch.device("meta"))  # which tells no size
    with pytest.raises(DiffuraError, match="device cuda:7 has 8 GB"):
        require_memory("a batch", 9 * GB, torch.device("cuda:7"))
