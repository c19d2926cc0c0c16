"""Where the parts of a SigMF recording are: in a folder or an archive, alone or in a collection."""

import json
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from diffura.errors import DiffuraError, require
from diffura.io.sources import as_typed, printable
from diffura.io.text import MAX_TEXT_BYTES, decode_text

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


class Member(NamedTuple):
    """A file in a folder or in an archive."""

    label: str  #: for messages
    size: int
    open: Callable[[], Any]


class Recording(NamedTuple):
    """Metadata, and the dataset that it describes."""

    label: str
    meta: dict[str, Any]
    data: Member


_Finder = Callable[[PurePosixPath], Member | None]


def is_recording(path: Path) -> bool:
    """Whether this is a SigMF archive, collection or metadata, or a dataset that has metadata."""
    return path.name.lower().endswith((META, COLLECTION, *_ARCHIVES)) or bool(_meta_beside(path))


def _meta_beside(path: Path) -> Path | None:
    for meta in (path.with_suffix(META), path.with_name(path.name + META)):
        if path.suffix.lower() == DATA and meta.is_file():
            return meta
        with suppress(OSError, DiffuraError, KeyError, TypeError):
            if _json(_on_disk(meta))["global"]["core:dataset"] == path.name:
                return meta
    return None


@contextmanager
def open_recordings(path: Path, name: str | None) -> Iterator[list[Recording]]:
    """The recording that `path` and `name` give, or those of a collection, one for each antenna."""
    if not path.name.lower().endswith(_ARCHIVES):
        require(name is None, f"{path} is one SigMF recording or collection, and has no {name!r}")
        first = path if path.suffix.lower() in (META, COLLECTION) else _meta_beside(path) or path

        def beside(place: PurePosixPath) -> Member | None:
            file = path.parent / place.name
            return _on_disk(file) if file.is_file() else None

        yield _recordings(PurePosixPath(first.name), beside)
        return
    with _archive(path) as members:
        yield _recordings(_pick(path, list(members), name), members.get)


def _on_disk(path: Path) -> Member:
    return Member(str(path), path.stat().st_size, lambda: path.open("rb"))


@contextmanager
def _archive(path: Path) -> Iterator[dict[PurePosixPath, Member]]:
    """Its files, to be read in place: nothing is unpacked to disk."""

    def member(name: str, size: int, opener: Callable[[Any], IO[bytes] | None]) -> Member:
        return Member(f"{printable(name)} in {path}", size, lambda: opener(name))

    with path.open("rb") as stream:
        start = stream.read(262)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as packed:
            yield {
                PurePosixPath(each.filename): member(each.filename, each.file_size, packed.open)
                for each in packed.infolist()
            }
        return
    require(
        start[257:] == b"ustar" or start.startswith((b"\x1f\x8b", b"\xfd7zXZ")) or len(start) < 262,
        f"{path} is not a SigMF archive, which is a tar file; the two files of a pair are named "
        f"{META} and {DATA}",
    )
    with tarfile.open(path) as tar:
        yield {
            PurePosixPath(each.name): member(each.name, each.size, tar.extractfile)
            for each in tar
            if each.isfile()
        }


def _pick(path: Path, places: list[PurePosixPath], name: str | None) -> PurePosixPath:
    places = [each for each in places if not each.name.startswith("._")]  # macOS adds these
    metas = [each for each in places if each.suffix == META]
    require(metas, f"{path} holds no {META} file")
    collections = [each for each in places if each.suffix == COLLECTION]
    stems = [each.stem for each in metas]
    names = stems if len(set(stems)) == len(stems) else [str(m.with_suffix("")) for m in metas]
    found = collections or metas
    if name is not None:
        found = [each for each in metas + collections if name in (each.stem, str(each)[:-11])]
    require(
        len(found) == 1,
        f"{path} holds the recordings {printable(', '.join(names[:12]))}; "
        f"name one, as in {as_typed(path, names[0])}",
    )
    return found[0]


def _recordings(place: PurePosixPath, find: _Finder) -> list[Recording]:
    member = find(place)
    assert member is not None
    content = _json(member)
    if place.suffix.lower() != COLLECTION:
        return [_with_data(place, member.label, content, find)]
    collection = content.get("collection")
    streams = collection.get("core:streams") if isinstance(collection, dict) else None
    if not (isinstance(streams, list) and streams):
        raise DiffuraError(f"{member.label} lists no recordings under core:streams")
    recordings = []
    for stream in streams:
        stem = PurePosixPath(stream["name"] if isinstance(stream, dict) else stream[0]).name
        places = [place.parent / folder / (stem + META) for folder in ("", stem)]
        found = [each for each in places if find(each)]
        require(found, f"{member.label} lists {printable(stem + META)}, which is not beside it")
        recordings += _recordings(found[0], find)
    return recordings


def _with_data(place: PurePosixPath, label: str, meta: dict[str, Any], find: _Finder) -> Recording:
    about = meta.get("global")
    if not isinstance(about, dict):
        raise DiffuraError(f'{label} is JSON without the "global" object of SigMF')
    named = about.get("core:dataset")
    name = str(named).replace("\\", "/").rpartition("/")[2] if named else place.stem + DATA
    data = find(place.parent / name) or find(place.with_suffix(DATA))
    if data is None:
        require(not about.get("core:metadata_only"), f"{label} is metadata only, with no samples")
        missing = f"{printable(name)}, its core:dataset," if named else f"{DATA} file"
        raise DiffuraError(f"{label} has no {missing} beside it")
    require(data.size > 0, f"{data.label} is empty")
    return Recording(label, meta, data)


def _json(member: Member) -> dict[str, Any]:
    require(member.size <= MAX_TEXT_BYTES, f"{member.label} is too large for SigMF metadata")
    with member.open() as stream:
        text = decode_text(stream.read())
    try:
        content = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise DiffuraError(
            f"{member.label}, line {error.lineno}: SigMF metadata is JSON, and this is not "
            f"({error.msg})"
        ) from None
    require(isinstance(content, dict), f"{member.label} is JSON, but not an object of SigMF")
    return content
