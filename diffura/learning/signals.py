"""Signals that end a job, as a `KeyboardInterrupt` that lets it save first."""

import math
import signal
import threading
import time
from typing import Any, Self

_ENDING = ("SIGINT", "SIGTERM")
#: A closed terminal, a scheduler's warnings, and Ctrl-Break. A launcher's handler for these stays.
_FATAL_BY_DEFAULT = ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGBREAK")
_GRACE_SECONDS = 5  # in which a further signal does not interrupt the saving


class Signals:
    """Inside this context, the first such signal interrupts the main thread at once."""

    def __init__(self) -> None:
        self._before: dict[signal.Signals, Any] = {}
        self._raised_at = -math.inf

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in (*_ENDING, *_FATAL_BY_DEFAULT):
                if (number := getattr(signal, name, None)) is None:  # each system lacks some
                    continue
                handler = signal.getsignal(number)
                if handler == signal.SIG_DFL or (name in _ENDING and callable(handler)):
                    self._before[number] = handler
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    @property
    def received(self) -> bool:
        """Whether a signal came. Its interrupt is lost if it lands in a destructor."""
        return math.isfinite(self._raised_at)

    def listen(self) -> None:
        """Take the signals, again if Lightning took them: its handler waits for the other ranks."""
        for number in self._before:
            signal.signal(number, self._interrupt)

    def _interrupt(self, *_: object) -> None:
        if time.monotonic() - self._raised_at > _GRACE_SECONDS:
            self._raised_at = time.monotonic()
            raise KeyboardInterrupt
