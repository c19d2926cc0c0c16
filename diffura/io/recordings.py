"""SigMF recordings, through the sigmf library."""

import tarfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from diffura.errors import DiffuraError, require, require_memory
from diffura.io.arrays import BYTES_PER_ENTRY, checked_numbers
from diffura.io.sources import locate, printable, reading

_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def is_recording(path: Path) -> bool:
    """Whether the name is that of a SigMF archive, or of either file of a pair."""
    return path.name.lower().endswith(_SUFFIXES)


def read_recording(path: Path) -> np.ndarray:
    """The samples of a recording: [samples, channels], or [samples] for one channel."""
    import sigmf  # slow to import, and seldom needed

    if path.suffix in (".sigmf-meta", ".sigmf-data"):
        locate(path.with_suffix(".sigmf-meta"))
        if (data := path.with_suffix(".sigmf-data")).exists():
            require_memory(f"the recording {data}", 4 * locate(data)[0].stat().st_size)
    with reading(path, "a SigMF recording"), warnings.catch_warnings():
        warnings.filterwarnings("error", "Data source")  # the library's two signs of truncation
        for size in _unpacked_sizes(path):
            require_memory(f"the recording {path}", 4 * size)
        recording = sigmf.fromfile(path)
        require(
            recording.data_file is not None or recording.data_buffer is not None,
            f"{path} has no .sigmf-data file beside it",
        )
        require(recording.sample_count > 0, f"{path} holds no samples")
        if not recording.is_complex_data:
            datatype = printable(recording.get_global_field("core:datatype"))
            raise DiffuraError(f"{path} holds real samples ({datatype}), not complex baseband")
        entries = recording.sample_count * recording.get_global_field("core:num_channels", 1)
        require_memory(f"the recording {path}", BYTES_PER_ENTRY * entries)
        samples = recording.read_samples()
    return checked_numbers(path, samples)


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """The sizes that a compressed archive declares, since the library unpacks it into memory."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            yield from (member.file_size for member in archive.infolist())
    elif path.suffix.lower() in (".gz", ".xz"):
        with tarfile.open(path) as tar:
            yield from (member.size for member in tar)
