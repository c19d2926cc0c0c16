"""What kind of file this is, by its content: one that we read, or one to name and turn away."""

import re
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py

from diffura.errors import DiffuraError, require
from diffura.io import octave, variables
from diffura.io.hdf5 import hdf5_variables
from diffura.io.matlab import mat4_variables, mat_variables
from diffura.io.sources import reading
from diffura.io.tables import table_variables
from diffura.io.text import decode_text, is_text


class Format(NamedTuple):
    """A kind of file, and the function that lists its arrays."""

    kind: str
    variables: Callable[[Path], dict[str, variables.Variable]]


TEXT = Format("a table of numbers", table_variables)
_NPZ = Format("a .npz file", variables.npz_variables)
_HDF5 = Format("an HDF5 file", hdf5_variables)
_MATLAB = Format("a MATLAB file", mat_variables)
_SIGNATURES = {
    b"\x93NUMPY": Format("a .npy file", variables.npy_variables),
    b"PK\x03\x04": _NPZ,
    b"MATLAB 7.": Format("a MATLAB 7.3 file", hdf5_variables),  # the earliest ones say 7.0
    b"\x89HDF": _HDF5,
    b"MATLAB 5.0": _MATLAB,
    b"%%MatrixMarket": Format("a Matrix Market file", variables.matrix_market_variables),
}
_SAVE = "save the array with numpy.save"
_TORCH = "a file of torch.save, which is never unpickled; use numpy.save(FILE, tensor.numpy())"
_SHEET = "a spreadsheet; save the sheet as CSV"
#: The first bytes of other files -> what they are, and what to do.
_OTHERS = {
    rb"\x80\x02\x8a\nl\xfc\x9cF": _TORCH,
    rb"\x80[\x02\x03][c}\](]|\x80[\x04\x05]\x95": f"a pickle, which is never loaded; {_SAVE}",
    rb"Octave-1-[LB]": "in Octave's binary format; save it with -v7 or -text",
    rb"\x1f\x8b\x08": "compressed with gzip; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "compressed; unpack it first",
    rb".{257}ustar": "a tar archive; unpack it, or name it .sigmf if it holds SigMF",
    rb"\xd0\xcf\x11\xe0": _SHEET,
    rb"PAR1|ARROW1": f"a Parquet or Arrow table; save it as CSV, or {_SAVE}",
    rb"TDSm": f"a LabVIEW TDMS file; export it as CSV, or {_SAVE}",
    rb".{4}\0\0\0\0\{\"": f"a safetensors file; {_SAVE}",
    rb"\x09\x07\x02.{,200}rx_rate": (
        "from GNU Radio's File Meta Sink, with headers among the samples; "
        "record with Detached on, or with a File Sink"
    ),
    rb"\x89PNG|\xff\xd8\xff[\xe0\xe1]|%PDF-": "a picture or a document, not data",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML; download or export the data itself",
    rb"\s*\{\s*\"": f"JSON; if it describes SigMF samples name it .sigmf-meta, or else {_SAVE}",
}
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def identify(path: Path) -> Format | None:
    """The file's format, or None for bytes with no header. Other known formats are refused."""
    with reading(path, "a file"), path.open("rb") as stream:
        start = stream.read(4096)
        if start.startswith(b"PK\x03\x04"):
            _require_npz(path)
        if found := _by_signature(path, start):
            return found
    for pattern, what in _OTHERS.items():
        require(not re.match(pattern, start, re.DOTALL), f"{path} is {what}")
    if is_text(start):
        is_octave = octave.VARIABLE.search(decode_text(start).replace("\r", "\n"))
        return Format("Octave's text", octave.octave_variables) if is_octave else TEXT
    require(
        path.suffix.lower() not in _ARRAY_SUFFIXES,
        f"{path} is not a {path.suffix} file: it lacks the header. If it holds raw samples, as "
        "tofile and fwrite save them, give their type, such as task.datatype=cf32",
    )
    return None


def is_plain_text(path: Path) -> bool:
    """Whether the file is text with no format of its own."""
    return identify(path) is TEXT


def has_header(path: Path) -> bool:
    """Whether the file begins as one of the binary formats that `identify` finds."""
    with reading(path, "a file"), path.open("rb") as stream:
        return _by_signature(path, stream.read(4096)) is not None


def _by_signature(path: Path, start: bytes) -> Format | None:
    for signature, found in _SIGNATURES.items():
        if start.startswith(signature):
            return found
        cut = path.suffix.lower() in _ARRAY_SUFFIXES and signature.startswith(start)
        require(not cut, f"{path} is truncated: it ends within its header")
    if start[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return _MATLAB
    if start[:4] in (b"RIFF", b"RF64") and start[8:12] == b"WAVE":
        return Format("a WAV file", variables.wav_variables)
    if h5py.is_hdf5(path):  # after a block of the user's own
        return _HDF5
    return Format("a MATLAB 4 file", mat4_variables) if _is_matlab_4(start) else None


def _is_matlab_4(start: bytes) -> bool:
    """It has no signature: a type, two lengths, a flag for complex, and a name after its length."""
    for order in "<>" * (len(start) > 20):
        kind, _, _, imaginary, length = struct.unpack(order + "5I", start[:20])
        if kind < 2000 and imaginary < 2 and re.fullmatch(rb"\w+\0", start[20 : 20 + length]):
            return True
    return False


def _require_npz(path: Path) -> None:
    with reading(path, "a .npz file or another zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    names = [member.filename for member in members]
    if any(name.endswith("data.pkl") for name in names):
        raise DiffuraError(f"{path} is {_TORCH}")
    require(not {"xl/workbook.xml", "content.xml"} & set(names), f"{path} is {_SHEET}")
    require(
        any(name.endswith(".npy") for name in names)
        and not any(member.flag_bits & 1 for member in members),  # encrypted
        f"{path} is a zip archive, and not one of numpy.savez; unpack it first",
    )
