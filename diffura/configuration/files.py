"""The files that a link's settings name, each known by the content that the run first found."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from diffura.configuration.words import FILE_KEY
from diffura.errors import DiffuraError, require
from diffura.io.sources import locate

_Stamp = tuple[int, ...] | None


class Files:
    """One run's setups share this, so that all its links and keys are about the same content."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[_Stamp, str | None]] = {}

    def by_content(self, node: Any, key: str = "") -> Any:
        """A copy of the settings, with a hash of its content for each file's name.

        Text may name a file if it has a dot or a slash, or if its key says so.
        """
        if isinstance(node, dict):
            return {name: self.by_content(value, str(name)) for name, value in node.items()}
        if isinstance(node, list):
            return [self.by_content(value, key) for value in node]
        if isinstance(node, str) and (re.search(r"[./\\]", node) or FILE_KEY.fullmatch(key)):
            if node not in self._found:
                self._found[node] = _stamp(node), _digest(node)
            return self._found[node][1] or node
        return node

    @contextmanager
    def unchanged(self, settings: dict[str, Any]) -> Iterator[None]:
        """Refuse what is built in this context if it may have read other content."""
        self.by_content(settings)
        yield
        for source, (stamp, digest) in self._found.items():
            if (now := _stamp(source)) != stamp:
                require(
                    _digest(source) == digest,
                    f"{source} has changed during the run; run the command again, which keeps the "
                    "results for the new content apart",
                )
                self._found[source] = now, digest


def _stamp(source: str) -> _Stamp:
    with suppress(DiffuraError, OSError):  # most text names no file
        status = locate(source)[0].stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def _digest(source: str) -> str | None:
    with suppress(DiffuraError, OSError):
        path, variable = locate(source)
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return f"sha256:{digest}" + (f":{variable}" if variable else "")
    return None
