"""The one way in which a task tells its results: to the terminal, and as tables to Python."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from diffura.analysis.table import Row, Table
from diffura.errors import DiffuraWarning, require_choice
from diffura.evaluation.tables import print_table


@dataclass
class Report:
    """What one run has told."""

    quiet: bool = False
    tables: list[tuple[str, Table, bool]] = field(default_factory=list)  #: as given to `keep`
    notices: list[str] = field(default_factory=list)

    def names(self) -> list[str]:
        """The names of the tables."""
        return list(dict.fromkeys(name for name, _, _ in self.tables))

    def rows(self, name: str | None = None) -> list[Row]:
        """The rows under a name, or the main ones. Rows of several tables tell which."""
        if name is not None:
            require_choice("table", name, self.names())
        chosen = [(own, t) for own, t, main in self.tables if (own == name if name else main)]
        if len(chosen) == 1:
            return chosen[0][1].rows
        return [{"table": own, "title": t.title} | row for own, t in chosen for row in t.rows]


class _Once(logging.Handler):
    """Prints what the building blocks log, such as the size of a file that was read."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet, self.shown = quiet, set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if not self.quiet and (text := record.getMessage()) not in self.shown:
            self.shown.add(text)
            print(text, file=sys.stderr)


_running: ContextVar[Report | None] = ContextVar("report", default=None)


def _report() -> Report:
    return _running.get() or Report()


@contextmanager
def reporting(quiet: bool = False) -> Iterator[Report]:
    """Gather what a task tells inside this context."""
    token = _running.set(report := Report(quiet))
    logger, handler = logging.getLogger("diffura"), _Once(quiet)
    logger.setLevel(logger.level or logging.INFO)
    logger.addHandler(handler)
    try:
        yield report
        give_notices()
    finally:
        logger.removeHandler(handler)
        _running.reset(token)


def say(text: str) -> None:
    """Print a line, unless the run is quiet."""
    if not _report().quiet:
        print(text, flush=True)


def show(table: Table, most_rows: int | None = None) -> None:
    """Print a table, unless the run is quiet."""
    if not _report().quiet:
        print_table(table, most_rows)


def keep(name: str, table: Table, main: bool = True) -> None:
    """Offer a table to `diffura.run_table`, which returns the main ones unless it gets a name."""
    _report().tables.append((name, table, main))


def notice(message: str) -> None:
    """Warn once the task has accepted its input, so that bad input still gets just one line."""
    _report().notices.append(message)


def give_notices() -> None:
    """Give the warnings that wait."""
    notices = _report().notices
    while notices:
        warnings.warn(notices.pop(0), DiffuraWarning, stacklevel=2)
