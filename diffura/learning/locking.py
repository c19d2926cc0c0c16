"""One job at a time in a folder, on any file system.

NFS and Lustre may refuse the system's locks, keep them to one node, or hold them for a node that
is down. So a job names itself in a file, and rewrites it as a sign of life.
"""

import itertools
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from diffura.errors import DiffuraError

BEAT_SECONDS = 2.0
SILENT_BEATS = 8  #: after which a job on another node is taken to have ended


@contextmanager
def alone_in(out: Path, task: str) -> Iterator[None]:
    """Refuse while another job runs this task in `out`."""
    out.mkdir(parents=True, exist_ok=True)
    path, job = out / f".{task}.lock", _job(os.getpid(), out)
    if path.exists() and not _is_held(path):
        path.unlink(missing_ok=True)
    try:
        _sign(path, "x", job, 0)
    except FileExistsError:
        raise DiffuraError(
            f"another job is running task={task} in {out}; give each job an out of its own"
        ) from None
    ended = threading.Event()
    beating = threading.Thread(target=_beat, args=(path, job, ended), daemon=True)
    beating.start()
    try:
        yield
    finally:
        ended.set()
        beating.join()
        if _read(path).get("job") == job:
            path.unlink(missing_ok=True)


def _job(pid: int, out: Path) -> dict[str, Any]:
    """A process's number may be used again, and a copy of a folder has the file too."""
    process = psutil.Process(pid)
    running = process.status() != psutil.STATUS_ZOMBIE
    started = round(process.create_time() - psutil.boot_time()) if running else None
    return {"node": _node(), "pid": pid, "started": started, "folder": out.stat().st_ino}


def _node() -> str:
    """Containers may share their host's name, but do not see each other's processes."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _is_held(path: Path) -> bool:
    """Ask the system about a job on this node, and wait for a sign from any other."""
    first = _read(path)
    job = first.get("job")
    if isinstance(job, dict) and job.get("node") == _node():
        try:
            return _job(job["pid"], path.parent) == job
        except (psutil.Error, KeyError, TypeError, ValueError):
            return False
    # The nodes' clocks may differ, so the file's age tells nothing. An empty one may be brand new.
    for _ in range(10 * SILENT_BEATS if job else 1):
        time.sleep(BEAT_SECONDS / 10)
        if (now := _read(path)) not in (first, {}):
            return True
        if not (now or path.exists()):
            break
    return False


def _beat(path: Path, job: dict[str, Any], ended: threading.Event) -> None:
    for beat in itertools.count(1):
        if ended.wait(BEAT_SECONDS):
            return
        with suppress(OSError):
            if _read(path).get("job") == job:  # a suspended job may have lost the folder
                _sign(path, "r+", job, beat)


def _sign(path: Path, mode: str, job: dict[str, Any], beat: int) -> None:
    with path.open(mode, encoding="utf-8") as file:
        file.write(json.dumps({"job": job, "beat": beat}))


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}
