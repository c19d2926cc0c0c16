"""The cores and the memory that this process may use, inside a container or a cluster's job too."""

import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

_PROCESS = Path("/proc/self")


def cores() -> int:
    """The cores that the process may run on, or its control group's quota if that is less."""
    present = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return math.ceil(min(present, _core_quota(_PROCESS)))


def memory(device: object = "cpu") -> tuple[float, str]:
    """The bytes of memory on a torch device, and whose they are, such as "this machine"."""
    if str(device).partition(":")[0] != "cpu" and (size := _device_memory(str(device))):
        return size, f"device {device}"
    total, limit = _total(psutil.virtual_memory), _memory_limit(_PROCESS)
    return (limit, "this job or container") if limit < total else (total, "this machine")


@cache
def _total(probe: Callable[[], Any]) -> int:
    return int(probe().total)  # kept, since every frame asks


@cache
def _device_memory(name: str) -> int | None:
    """None for a device that does not tell; the host's memory then stands in."""
    import torch  # `diffura --help` imports this module

    try:
        device = torch.device(name)
        backend = torch.get_device_module(device)
        if device.type == "mps":
            return int(backend.recommended_max_memory())
        return int(backend.get_device_properties(device).total_memory)
    except (AssertionError, AttributeError, RuntimeError):
        return None


@cache
def _memory_limit(process: Path) -> float:
    names = ("memory.max", "memory.limit_in_bytes")  # in version 2, and in version 1
    limits = (_numbers(group / name) for group in _groups(process, "memory") for name in names)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@cache
def _core_quota(process: Path) -> float:
    quotas = (
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups(process, "cpu")
    )
    return min((quota[0] / quota[1] for quota in quotas if len(quota) == 2), default=math.inf)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of those above it, whose limits all hold."""
    paths = {}
    for line in _lines(process / "cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(process / "mountinfo"):
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        kind = system[0]
        if kind in paths and (kind == "cgroup2" or controller in system[-1].split(",")):
            root, folder = map(_unescaped, mount[3:5])
            # A container may see its own group as the root, under a path of the host's.
            own = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (Path(folder, group) for group in (own, *own.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _numbers(path: Path) -> list[int]:
    """The numbers in a limit's file; none if it is missing or sets no limit ("max" or -1)."""
    words = " ".join(_lines(path)).split()
    return [*map(int, words)] if all(word.isdigit() and int(word) for word in words) else []


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []
