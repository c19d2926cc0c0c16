"""What every reader does first: find the file, and turn a library's complaint into one line."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from diffura.errors import DiffuraError, require

FilePath = str | os.PathLike[str]


def locate(source: FilePath) -> tuple[Path, str | None]:
    """Split FILE or FILE:variable, and check that the file is there and holds something."""
    require(isinstance(source, str | os.PathLike), f"a file name was expected, not {source!r}")
    name, variable = os.fspath(source), None
    with reading(Path(name), "a file"):
        head, _, tail = name.rpartition(":")
        if head and not Path(name).expanduser().exists() and Path(head).expanduser().is_file():
            name, variable = head, tail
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
            warnings.simplefilter("ignore")
            yield
    except DiffuraError:
        raise
    except PermissionError:
        raise DiffuraError(f"{path} cannot be read: permission denied") from None
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:120]
        raise DiffuraError(
            f"{path} is truncated or damaged, or is not {kind} ({printable(cause)})"
        ) from error


def printable(text: str) -> str:
    """`text` from a file, without the control characters that would garble a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
