"""Bare interleaved I and Q, as GNU Radio and SDR programs write them and SigMF describes them."""

import re
import warnings
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from diffura.errors import DiffuraError, DiffuraWarning, require, require_memory
from diffura.io.datatypes import PROBE_BYTES, contradiction, datatype_name
from diffura.io.sources import printable, reading

#: Memory an entry may take on its way to a result: complex128, in up to three copies.
BYTES_PER_ENTRY = 48

#: SigMF's names, and those of NumPy, UHD and SDR programs that say the same.
_DATATYPE = re.compile(r"c(f32|f64|[iu]8|[iu]16|[iu]32)(?:_([lb])e)?")
_SYNONYMS = {"cfile": "cf32", "complex64": "cf32", "complex128": "cf64"} | {
    synonym + width: name + width
    for synonym, name, widths in (("fc", "cf", "32 64"), ("sc", "ci", "8 16"), ("cs", "ci", "8 16"))
    for width in widths.split()
}


class Capture(NamedTuple):
    """Samples that were received without a break."""

    start: int  #: the index of the first one in its file, or in its row of an array
    samples: np.ndarray  #: complex128 [samples, antennas]


class Span(NamedTuple):
    """The range of samples that the user picked."""

    start: int = 0
    samples: int | None = None

    def within(self, start: int, stop: int) -> range:
        """Those of the samples from `start` to `stop`."""
        end = stop if self.samples is None else min(stop, self.start + self.samples)
        return range(max(start, self.start), end)


def part_type(datatype: object) -> np.dtype | None:
    """The type of I and of Q for a name such as ci16_le, if it names complex samples."""
    name = str(datatype).lower()
    match = _DATATYPE.fullmatch(_SYNONYMS.get(name, name))
    if match is None:
        return None
    return np.dtype(f"{'>' if match[2] == 'b' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """I and Q -> complex128. Unsigned samples are offset binary, with zero at mid-scale."""
    joined = np.empty(real.shape, np.complex128)
    with np.errstate(invalid="ignore"):  # NaN is refused afterwards
        for target, part in ((joined.real, real), (joined.imag, imaginary)):
            target[...] = part
            target -= 2.0 ** (8 * part.itemsize - 1) if part.dtype.kind == "u" else 0.0
    return joined


def complex_samples(parts: np.ndarray) -> np.ndarray:
    """[..., 2] from a converter -> complex128 [...], with an integer's full scale at ±1."""
    samples = join_parts(parts[..., 0], parts[..., 1])
    return samples if parts.dtype.kind == "f" else samples / 2.0 ** (8 * parts.itemsize - 1)


def read_samples(stream: IO[bytes], part: np.dtype, samples: int, channels: int) -> np.ndarray:
    """The next samples of an open file, complex128 [samples, channels]."""
    data = stream.read(2 * part.itemsize * channels * samples)
    return complex_samples(np.frombuffer(data, part).reshape(samples, channels, 2))


def doubt_datatype(stated_by: str, data: bytes, part: np.dtype, refuse: bool = True) -> None:
    """Warn if these bytes are hardly samples of their stated type; with `refuse`, stop if sure."""
    if found := contradiction(data[:PROBE_BYTES], part):
        cause, sure = found
        message = f"{stated_by} gives the datatype {datatype_name(part)}, but the samples {cause}"
        require(not (sure and refuse), f"{message}; correct the datatype")
        warnings.warn(message, DiffuraWarning, stacklevel=2)


def require_room(path: Path, entries: int) -> None:
    """Refuse to read more samples than fit in memory."""
    require_memory(
        f"{path}, of which task.start and task.samples can pick a part,", BYTES_PER_ENTRY * entries
    )


def read_raw(path: Path, channels: int, span: Span, datatype: str | None) -> Capture:
    """A file with no header. Its type is `datatype`, or its suffix's, or GNU Radio's complex64."""
    part = part_type(path.suffix[1:] if datatype is None else datatype)
    if part is None and datatype is not None:
        raise DiffuraError(
            "task.datatype must be one of cf32, cf64, ci8, ci16, ci32, cu8, cu16, cu32, "
            f"with _be added for big-endian, not {printable(repr(datatype))}"
        )
    part = part or np.dtype("<f4")
    size = 2 * part.itemsize * channels
    count, rest = divmod(path.stat().st_size, size)
    picked = span.within(0, count)
    require_room(path, len(picked) * channels)
    with reading(path, "raw samples"), path.open("rb") as stream:
        stream.seek(min(picked.start, count) * size)
        probe = stream.read(min(PROBE_BYTES, len(picked) * size))
        stream.seek(-len(probe), 1)
        samples = read_samples(stream, part, len(picked), channels)
    require(
        datatype is not None or part.kind != "f" or _are_floats(samples),
        f"{path} has no header that diffura knows, and does not hold {part.name} I and Q; if it "
        "holds raw samples, give their type, such as task.datatype=ci16, cu8 or cf64",
    )
    stated_by = f"the name of {path}" if datatype is None else f"task.datatype, for {path},"
    doubt_datatype(stated_by, probe, part, refuse=False)
    if rest:
        message = f"{path} ends {rest} bytes into a sample of {size} bytes, which is left out"
        warnings.warn(message, DiffuraWarning, stacklevel=2)
    return Capture(picked.start, samples)


def _are_floats(samples: np.ndarray) -> bool:
    """Other bytes, read as floating point, give sizes all over its range."""
    sizes = np.abs(samples.view(float))
    sizes = sizes[(sizes != 0) & np.isfinite(sizes)]
    if sizes.size == 0:
        return True
    low, middle, high = np.quantile(sizes, [0.3, 0.5, 1])
    return bool(1e-25 < middle < 1e25 and high < 1e12 * low)
