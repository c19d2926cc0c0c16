"""What every reader does first: find the file, and turn a library's complaint into one line."""

import errno
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from diffura.errors import DiffuraError, DiffuraWarning, require

FilePath = str | os.PathLike[str]


def locate(source: FilePath) -> tuple[Path, str | None]:
    """Split FILE or FILE:variable, and check that the file is there and holds something."""
    require(isinstance(source, str | os.PathLike), f"a file name was expected, not {source!r}")
    name, variable = os.fspath(source), None
    with reading(Path(name), "a file"):
        head = name
        while ":" in head and not Path(head).expanduser().exists():
            head = head.rpartition(":")[0]
        if head != name and Path(head).expanduser().is_file():
            name, variable = head, name[len(head) + 1 :]
        path = Path(name).expanduser()
        require(path.exists(), f"{path} does not exist")
        require(path.is_file(), f"{path} is not a regular file")
        require(path.stat().st_size > 0, f"{path} is empty")
    return path, variable


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report any failure as bad input: on a damaged file, the libraries raise all kinds."""
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning, RuntimeWarning):
                warnings.simplefilter("ignore", category)
            warnings.filterwarnings("ignore", module="numpy|scipy|h5py")
            yield
    except (DiffuraError, DiffuraWarning):
        raise
    except PermissionError:
        raise DiffuraError(f"{path} cannot be read: permission denied") from None
    except MemoryError:
        raise DiffuraError(f"{path} does not fit in the memory that is free") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.errno != errno.EINVAL:
            raise DiffuraError(f"{path} cannot be read: {os.strerror(error.errno)}") from error
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:120]
        raise DiffuraError(
            f"{path} is truncated or damaged: it fails as {kind} ({printable(cause)})"
        ) from error


def printable(text: str) -> str:
    """`text` from a file, without the control characters that would garble a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def as_typed(path: Path, variable: str) -> str:
    """FILE:variable, with the quotes that a shell and the command line need."""
    source = printable(f"{path}:{variable}")
    return source if re.fullmatch(r"[\w/:.+@%-]+", source, re.ASCII) else f"\"'{source}'\""
