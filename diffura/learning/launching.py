"""Starting the other ranks of DDP, and joining them.

Lightning would run the program's command line again, which is not the job's in a sweep, under
submitit or in a notebook. Here each rank is handed the work itself.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import cloudpickle
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from torch import distributed

from diffura.errors import DiffuraError, require
from diffura.learning.ranks import Place
from diffura.machine import cores

_SERVE = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)\n"  # the first rank takes Ctrl-C
    "from diffura.learning.launching import serve; serve()"
)
_STORE_OPTIONS = "?use_libuv=0" if sys.platform == "win32" else ""  # its builds may lack libuv
_READY = b"\0"
_LAST_WORDS_SECONDS = 3  # for a rank that failed to say why
_LOST = "another rank of DDP has stopped; the same command goes on from the last saved step"


@contextmanager
def joined(place: Place, device: str, work: Callable[[Place], object]) -> Iterator[None]:
    """Be in the group of ranks. The siblings that this one starts each call `work`."""
    if place.count == 1:
        yield
        return
    require(distributed.is_available(), "this build of torch has no DDP; use train.devices=1")
    place = replace(place, port=place.port or find_free_network_port())
    with ExitStack() as cleanup:
        threads = max(cores() // (place.siblings + 1), 1)
        siblings = [cleanup.enter_context(_sibling(threads)) for _ in range(place.siblings)]
        for offset, sibling in enumerate(siblings, 1):
            own = replace(place, rank=place.rank + offset, device=offset, siblings=0)
            _hand_over(sibling, work, own)
        try:
            distributed.init_process_group(
                distributed.get_default_backend_for_device(torch.device(device)),
                f"tcp://{place.address}:{place.port}{_STORE_OPTIONS}",
                rank=place.rank,
                world_size=place.count,
            )
        except RuntimeError as error:
            raise DiffuraError(
                f"the ranks cannot meet at {place.address}:{place.port}; set MASTER_ADDR or "
                f"MASTER_PORT ({str(error).splitlines()[0]})"
            ) from error
        cleanup.callback(distributed.destroy_process_group)
        try:
            yield
        except BaseException as error:
            lost = isinstance(error, distributed.DistError) or (
                isinstance(error, RuntimeError) and "gloo" in str(error).lower()
            )
            for sibling in siblings:
                with suppress(subprocess.TimeoutExpired):
                    sibling.wait(_LAST_WORDS_SECONDS if lost else 0)
                sibling.kill()
            if lost:
                raise DiffuraError(_LOST) from error
            raise


@contextmanager
def _sibling(threads: int) -> Iterator[subprocess.Popen[bytes]]:
    path = os.pathsep.join(map(str, sys.path))
    env = {"OMP_NUM_THREADS": str(threads), **os.environ, "PYTHONPATH": path}
    command = [sys.executable, "-P", "-c", _SERVE]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, bufsize=0) as process:
        try:
            yield process
        finally:
            process.kill()


def _hand_over(
    sibling: subprocess.Popen[bytes], work: Callable[[Place], object], place: Place
) -> None:
    assert sibling.stdin and sibling.stdout
    with suppress(BrokenPipeError), open(sibling.stdin.fileno(), "wb", closefd=False) as pipe:
        cloudpickle.dump((work, place), pipe)  # which takes the classes of a script along
    require(
        sibling.stdout.read().endswith(_READY),
        f"rank {place.rank} of DDP did not start; it cannot import a class of the link",
    )


def serve() -> None:
    """A sibling's program."""
    try:
        work, place = pickle.load(sys.stdin.buffer)  # from the parent process, never from a file
    except (AttributeError, EOFError, ImportError, pickle.UnpicklingError):
        sys.exit(2)  # the parent reports it
    sys.stdout.flush()
    os.write(1, _READY)
    os.dup2(2, 1)  # which ends the pipe
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        work(place)
    except KeyboardInterrupt:
        sys.exit(130)
    except DiffuraError as error:
        sys.exit(2 if str(error) == _LOST else f"error: rank {place.rank}: {error}")


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)
