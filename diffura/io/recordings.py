"""The samples of SigMF recordings, by the specification.

The sigmf library returns header bytes as samples, joins captures across gaps and ignores
core:offset, so it only writes our files.
"""

import hashlib
import re
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diffura.errors import DiffuraError, DiffuraWarning, require, require_int
from diffura.io.datatypes import PROBE_BYTES
from diffura.io.raw import Capture, Span, doubt_datatype, part_type, read_samples, require_room
from diffura.io.sigmf_files import Recording, open_recordings
from diffura.io.sources import printable, reading

_START = "core:sample_start"


class _Segment(NamedTuple):
    start: int  #: in samples, from the dataset's first
    stop: int
    place: int  #: of its first sample, in bytes
    fields: dict[str, Any]


def read_recording(
    path: Path, name: str | None, antennas: int, span: Span, channel_uses: int
) -> list[Capture]:
    """The unbroken runs of samples in `span`. A collection has a recording for each antenna."""
    with reading(path, "a SigMF recording"), open_recordings(path, name) as recordings:
        channels = sum(_count(each, each.meta["global"], "num_channels", 1) for each in recordings)
        require(
            channels == antennas,
            f"{path} has {channels} channels, and channel.antennas is {antennas}; "
            "correct that key, or core:num_channels in the metadata",
        )
        parts = [_captures(path, each, span, channel_uses, antennas) for each in recordings]
    require(
        len({tuple((each.start, len(each.samples)) for each in part) for part in parts}) == 1,
        f"the recordings of {path} differ in their captures; task.samples can cut them alike",
    )
    return [
        Capture(same[0].start, np.hstack([each.samples for each in same]))
        for same in zip(*parts, strict=True)
    ]


def _count(recording: Recording, fields: Any, key: str, least: int = 0) -> int:
    require(isinstance(fields, dict), f"{recording.label}: a capture or annotation is no object")
    value = fields.get(f"core:{key}", least)
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return require_int(f"{recording.label}: core:{key}", value, least)


def _listed(recording: Recording, key: str) -> list[Any]:
    value = recording.meta.get(key) or []
    return value if isinstance(value, list) else [value]  # MATLAB writes a list of one as that one


def _captures(
    path: Path, recording: Recording, span: Span, channel_uses: int, antennas: int
) -> list[Capture]:
    about = recording.meta["global"]
    part, channels = _part_type(recording), _count(recording, about, "num_channels", 1)
    size = 2 * part.itemsize * channels
    _check_content(recording, part, span.start * size)
    segments = _segments(recording, size)
    require_room(path, len(span.within(segments[0].start, segments[-1].stop)) * antennas)
    _warn_of_extensions(recording)
    captures = []
    with recording.data.open() as stream:
        for run in _runs(segments, about.get("core:sample_rate"), channel_uses):
            pieces = []
            for segment in run:
                if picked := span.within(segment.start, segment.stop):
                    stream.seek(segment.place + (picked.start - segment.start) * size)
                    pieces.append(read_samples(stream, part, len(picked), channels))
            if pieces:
                captures.append(Capture(max(run[0].start, span.start), np.concatenate(pieces)))
    return captures


def _part_type(recording: Recording) -> np.dtype:
    datatype = printable(str(recording.meta["global"].get("core:datatype")))[:40]
    part = part_type(datatype)
    if part is None:
        real = part_type("c" + datatype.removeprefix("r")) is not None
        raise DiffuraError(
            f"{recording.label} holds real samples ({datatype}), not complex baseband"
            if real
            else f"{recording.label}: core:datatype must be such as cf32_le, not {datatype}"
        )
    return part


def _check_content(recording: Recording, part: np.dtype, skipped: int) -> None:
    """Whether the dataset looks as its metadata says, from the first capture on."""
    captures = _listed(recording, "captures") or [{}]
    header = _count(recording, captures[0], "header_bytes")
    end = recording.data.size - _count(recording, recording.meta["global"], "trailing_bytes")
    with recording.data.open() as stream:
        own = re.match(
            rb"\x93(NUMPY)|RIFF....(WAVE)|(MATLAB) |\x89(HDF)", stream.read(12), re.DOTALL
        )
        if own and not header:
            raise DiffuraError(
                f"{recording.data.label} begins with a {own[own.lastindex or 0].decode()} header, "
                "and its metadata has no core:header_bytes; a dataset holds bare samples"
            )
        start = min(header + skipped, recording.data.size)
        stream.seek(start)
        data = stream.read(max(0, min(PROBE_BYTES, end - start)))
    doubt_datatype(recording.label, data, part)


def _segments(recording: Recording, size: int) -> list[_Segment]:
    """Each capture's place in the dataset. Samples before the first one belong to none."""
    about, data = recording.meta["global"], recording.data
    captures = _listed(recording, "captures") or [{}]
    captures = sorted(captures, key=lambda each: _count(recording, each, "sample_start"))
    starts = [_count(recording, each, "sample_start") for each in captures]
    # Indices count from core:offset, though some writers count from the file's first sample.
    offset = _count(recording, about, "offset")
    starts = [start - offset * (starts[0] >= offset) for start in starts]
    headers = np.cumsum([_count(recording, each, "header_bytes") for each in captures]).tolist()
    count, rest = divmod(data.size - headers[-1] - _count(recording, about, "trailing_bytes"), size)
    whole = _matches_checksum(recording)
    require(
        rest == 0 and count > 0,
        f"{data.label} {'does not fit its metadata' if whole else 'is truncated'}: its "
        f"{data.size} bytes, less any headers, are no whole number of samples of {size} bytes, "
        "as core:datatype and core:num_channels give them",
    )
    ends = [
        _count(recording, each, "sample_start") + _count(recording, each, "sample_count") - offset
        for each in _listed(recording, "annotations")
    ]
    last = max(starts + ends * ("core:offset" not in about))  # they may go on in the next file
    require(
        last <= count or whole,
        f"{data.label} is truncated, or is not the dataset of this metadata: it has {count} "
        f"samples by core:datatype and core:num_channels, and the metadata describes {last}",
    )
    return [
        _Segment(start, min(stop, count), start * size + header, fields)
        for start, stop, header, fields in zip(
            starts, [*starts[1:], count], headers, captures, strict=True
        )
    ]


def _matches_checksum(recording: Recording) -> bool:
    """Whether a checksum vouches for the dataset. One that differs is refused."""
    expected = recording.meta["global"].get("core:sha512")
    if not expected:
        return False
    with recording.data.open() as stream:
        digest = hashlib.file_digest(stream, "sha512").hexdigest()
    require(
        digest == str(expected).strip().lower(),
        f"{recording.data.label} does not match the checksum in its metadata, so it was changed "
        "or cut short; if you changed it, remove core:sha512",
    )
    return True


def _warn_of_extensions(recording: Recording) -> None:
    extensions = recording.meta["global"].get("core:extensions")
    for each in extensions if isinstance(extensions, list) else []:
        if isinstance(each, dict) and each.get("optional") is False:
            name = printable(str(each.get("name")))
            message = f"{recording.label} requires the extension {name}, which is not applied"
            warnings.warn(message, DiffuraWarning, stacklevel=2)


def _runs(segments: list[_Segment], rate: Any, channel_uses: int) -> list[list[_Segment]]:
    """Captures that follow on from each other, together. No frame spans two runs."""
    runs = [[segments[0]]]
    for segment in segments[1:]:
        if _follows(runs[-1][-1], segment, rate):
            runs[-1].append(segment)
        else:
            runs.append([segment])
    return [part for run in runs for part in _bursts(run, channel_uses)]


def _bursts(run: list[_Segment], channel_uses: int) -> list[list[_Segment]]:
    """Captures that each hold a frame, but no whole frames together, mark where frames begin."""
    apart = (
        (run[-1].stop - run[0].start) % channel_uses
        and all(each.stop - each.start >= channel_uses for each in run)
        and all(each.fields.keys() <= {_START, "core:frequency"} for each in run[1:])
    )
    return [[each] for each in run] if apart else [run]


def _follows(before: _Segment, after: _Segment, rate: Any) -> bool:
    """Whether nothing says that samples were lost between two captures, or the radio retuned."""
    first, second, length = before.fields, after.fields, after.start - before.start
    if len({each["core:frequency"] for each in (first, second) if "core:frequency" in each}) > 1:
        return False
    if "core:global_index" in first or "core:global_index" in second:
        indices = [each.get("core:global_index", each.get(_START, 0)) for each in (first, second)]
        return bool(indices[1] - indices[0] == length)
    stamps = [str(each["core:datetime"]) for each in (first, second) if "core:datetime" in each]
    if len(set(stamps)) < 2:
        return True
    try:
        times = [datetime.fromisoformat(stamp.upper()).replace(tzinfo=UTC) for stamp in stamps]
        gap = (times[1] - times[0]).total_seconds() - length / rate
    except (ValueError, TypeError, ZeroDivisionError):
        return False
    digits = max(len("".join(re.findall(r"\.(\d+)", stamp))) for stamp in stamps)
    return bool(abs(gap) < max(10.0 ** -min(digits, 6), 0.5 / rate))
