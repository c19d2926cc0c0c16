"""Processes that decode batches of frames, on one thread each."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from itertools import chain, islice
from types import ModuleType
from typing import Any, Self

import cloudpickle
import torch
from threadpoolctl import threadpool_limits

from diffura.conventions import noise_variance
from diffura.errors import DiffuraError, DiffuraWarning, require_int
from diffura.evaluation.counting import Counts, Simulation
from diffura.evaluation.tally import Tally
from diffura.machine import cores
from diffura.parameters.fallback import fallback_of

MAX_WORKERS = 1024
_MOST_ON_WINDOWS = 61  # the limit of Python's pool
_AHEAD = 4  # batches queued for each worker, so that one slow frame idles nobody


class Workers:
    """A pool of `count` processes, by default one a core. With one, the caller does the work.

    Every frame is decoded on a single thread, so the counts do not depend on `count`. By default
    the caller decodes a link with forward hooks, since it would not see what they did in a worker.
    """

    def __init__(self, count: int | None = None) -> None:
        self.count = cores() if count is None else require_int("workers", count, 1, MAX_WORKERS)
        if sys.platform == "win32" and self.count > _MOST_ON_WINDOWS:
            self.count = _MOST_ON_WINDOWS
            if count is not None:
                _warn(f"Windows allows {self.count} workers, not {count}")
        self._by_default = count is None
        self._pool: ProcessPoolExecutor | None = None
        self._queued: deque[Future[Counts]] = deque()
        self._quit: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def schedule(
        self, simulation: Simulation, batches: Iterable[list[int]]
    ) -> Iterator[Callable[[], Counts]]:
        """For each batch in order, a function that gives its counts. Call them in that order."""
        if fallback := fallback_of(simulation.link.receiver):  # here, not once in each worker
            fallback.announce(noise_variance(simulation.ebn0_db))
        batches = iter(batches)
        head = list(islice(batches, 2))
        if len(head) < 2 or (pickled := self._packed(simulation)) is None:
            yield from (partial(simulation.count, batch) for batch in chain(head, batches))
            return
        pool, waiting = self._start(), 0
        for batch in chain(head, batches):
            with _without_main():
                self._queued.append(pool.submit(_count, pickled, batch))
            if waiting == _AHEAD * self.count:
                yield self._next_result
            else:
                waiting += 1
        yield from [self._next_result] * waiting

    def tally(self, simulation: Simulation, indices: range, batch_size: int = 1) -> Tally:
        """The totals over these frames."""
        tally = Tally()
        with one_thread():
            for result in self.schedule(simulation, batched(indices, batch_size)):
                tally.add(result())
        return tally

    def abandon(self) -> list[Counts]:
        """Stop the batches that are still queued, and return those that had finished."""
        finished = [job.result() for job in self._queued if job.done() and not job.exception()]
        if self._queued:
            self.close()
        return finished

    def close(self) -> None:
        """End the processes, at once if they are busy."""
        if self._pool is not None:
            self._quit.value = bool(self._queued)
            self._pool.shutdown()
            self._pool = None
            self._queued.clear()

    def _packed(self, simulation: Simulation) -> bytes | None:
        """The simulation as workers take it, or None if the caller is to do the work."""
        link = simulation.link
        if self.count == 1 or link.device.type != "cpu":
            return None
        if self._by_default and (has_hooks(link) or multiprocessing.current_process().daemon):
            return None
        if _context().get_start_method() == "fork":
            with suppress(Exception):  # a fork has the caller's classes, whatever they refer to
                return pickle.dumps(simulation)
        try:
            return cloudpickle.dumps(simulation)  # with the classes of a script or a notebook
        except Exception as error:
            _warn(f"one process decodes, since the link cannot be sent to workers ({error})")
            return None

    def _start(self) -> ProcessPoolExecutor:
        if self._pool is None:
            context = _context()
            self._quit = context.RawValue("b", False)
            self._pool = ProcessPoolExecutor(self.count, context, _begin, (self._quit, os.getpid()))
        return self._pool

    def _next_result(self) -> Counts:
        try:
            counts = self._queued[0].result()
        except BrokenProcessPool as error:
            raise DiffuraError(
                "a worker process died; if memory ran out, lower workers or batch_size, and "
                "otherwise workers=1 shows the cause"
            ) from error
        self._queued.popleft()
        return counts


def has_hooks(link: torch.nn.Module) -> bool:
    """Whether any module in the link has a forward hook."""
    return any(each._forward_hooks or each._forward_pre_hooks for each in link.modules())


def batched(indices: Iterable[int], size: int) -> Iterator[list[int]]:
    """Consecutive lists of `size` indices; the last may be shorter."""
    indices = iter(indices)
    while batch := list(islice(indices, size)):
        yield batch


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch and BLAS to one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def _warn(message: str) -> None:
    warnings.warn(message, DiffuraWarning, stacklevel=3)


def _context() -> Any:
    return multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


@contextmanager
def _without_main() -> Iterator[None]:
    """A worker that is spawned in this context does not run the user's script again."""
    main = sys.modules["__main__"]
    if _context().get_start_method() != "fork":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _begin(quit_flag: Any, parent: int) -> None:
    for number in signal.Signals:  # the parent handles Ctrl-C and a scheduler's warnings
        if number.name in ("SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGBREAK"):
            signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    threadpool_limits(1)
    threading.Thread(target=_exit_when_unwanted, args=(quit_flag, parent), daemon=True).start()


def _exit_when_unwanted(quit_flag: Any, parent: int) -> None:
    def parent_lives() -> bool:
        if sys.platform == "win32":  # where an orphan keeps its parent's number
            return multiprocessing.parent_process().is_alive()
        return os.getppid() == parent

    while not quit_flag.value and parent_lives():
        time.sleep(0.1)
    os._exit(0)


@lru_cache(maxsize=1)
def _simulation(pickled: bytes) -> Simulation:
    return pickle.loads(pickled)  # made by the parent process, never read from a file


def _count(pickled: bytes, indices: list[int]) -> Counts:
    return _simulation(pickled).count(indices)
