"""The files that `task=transmit` and `task=decode` write."""

import io
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.io

from diffura.errors import require
from diffura.io.atomic import write_atomically

#: Of the files whose layout is ours.
VERSION = 1
WAVEFORM_FORMATS = ("npy", "npz", "mat", "sigmf")


def require_apart(outputs: Iterable[Path], source: Path) -> None:
    """Refuse outputs that have no folder to go to, or that would replace the file being read."""
    for path in outputs:
        require(not path.parent.is_file(), f"out={path.parent} is a file, not a folder")
        require(
            not (path.exists() and path.samefile(source)),
            f"{path} is the input and would be overwritten; choose another out=",
        )


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write a .npz or .mat file that holds the arrays and `version`."""
    data, stamped = io.BytesIO(), {"version": np.array(VERSION), **arrays}
    if path.suffix == ".mat":
        require(
            all(array.nbytes < 2**31 for array in arrays.values()),
            f"{path}: a MATLAB 5 variable holds less than 2 GiB; use task.format=npy",
        )
        scipy.io.savemat(data, stamped)
    else:
        np.savez(data, **stamped)  # type: ignore[arg-type]
    write_atomically(path, data.getvalue())


def write_waveform(path: Path, x: np.ndarray) -> None:
    """Write x, complex64 [frames, users, channel_uses], in the format of the path's suffix."""
    if path.suffix == ".npy":
        data = io.BytesIO()
        np.save(data, x, allow_pickle=False)
        write_atomically(path, data.getvalue())
    elif path.suffix == ".sigmf":
        write_atomically(path, _archive(x, path.name))
    else:
        write_arrays(path, {"x": x})


def _archive(x: np.ndarray, name: str) -> bytes:
    """A SigMF archive with a channel for each user and a capture for each frame."""
    import sigmf  # slow to import, and seldom needed

    frames, users, uses = x.shape
    about = {"core:datatype": "cf32_le", "core:num_channels": users}
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / name
        data = archive.with_suffix(".sigmf-data")
        x.transpose(0, 2, 1).astype("<c8").tofile(data)
        recording = sigmf.SigMFFile(data_file=str(data), global_info=about)
        for frame in range(frames):
            recording.add_capture(frame * uses)
        recording.archive(str(archive))
        del recording  # it maps the data, which Windows would then not delete
        return archive.read_bytes()
