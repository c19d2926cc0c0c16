"""A channel outside diffura: add up the users of a waveform.npy, add noise, and save the result.

    python examples/channel.py sent/waveform.npy received.mat --ebn0-db 16 --antennas 4 --fading

The suffix picks the format: .npy, .npz, .mat or .sigmf-meta. The channel is plain NumPy.
"""

import argparse
import json
from pathlib import Path

import h5py
import numpy as np
import scipy.io


def propagate(x: np.ndarray, ebn0_db: float, antennas: int, fading: bool, seed: int) -> np.ndarray:
    """[frames, users, uses] -> [frames, uses, antennas]. A bit has unit energy in x."""
    source = np.random.default_rng(seed)

    def normal(*shape: int) -> np.ndarray:
        return (source.standard_normal(shape) + 1j * source.standard_normal(shape)) / np.sqrt(2)

    frames, users, uses = x.shape
    gains = normal(frames, users, antennas) if fading else np.ones((frames, users, antennas))
    return x.transpose(0, 2, 1) @ gains + 10 ** (-ebn0_db / 20) * normal(frames, uses, antennas)


def save(path: Path, y: np.ndarray, matlab_73: bool = False) -> None:
    """Save y, [frames, uses, antennas], as the format's usual writer would."""
    stream = y.reshape(-1, y.shape[-1])  # the frames one after another
    if path.suffix == ".npy":
        np.save(path, y)
    elif path.suffix == ".npz":
        np.savez(path, y=stream)
    elif path.suffix == ".mat" and not matlab_73:
        scipy.io.savemat(path, {"y": stream.T})
    elif path.suffix == ".mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            file["y"] = np.rec.fromarrays([stream.T.real, stream.T.imag], names="real,imag")
            file["y"].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    elif path.suffix == ".sigmf-meta":  # as from a 16-bit converter
        parts = np.stack([stream.real, stream.imag], -1)
        samples = np.round(30000 * parts / np.abs(parts).max()).astype("<i2")
        samples.tofile(path.with_suffix(".sigmf-data"))
        about = {
            "core:datatype": "ci16_le",
            "core:num_channels": y.shape[-1],
            "core:version": "1.2.0",
        }
        meta = {"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}
        path.write_text(json.dumps(meta))
    else:
        raise SystemExit(f"{path}: the suffix must be .npy, .npz, .mat or .sigmf-meta")


def main(words: list[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description="Put a waveform through a channel.")
    parser.add_argument("waveform", type=Path, help="the waveform.npy of task=transmit")
    parser.add_argument("received", type=Path, help="a new file")
    parser.add_argument("--ebn0-db", type=float, required=True)
    parser.add_argument("--antennas", type=int, default=1)
    parser.add_argument(
        "--fading", action="store_true", help="Rayleigh gains that hold for a frame"
    )
    parser.add_argument("--scale", type=complex, default=1, help="such as 1e-3 or 2+1j")
    parser.add_argument("--matlab-73", action="store_true", help="write a .mat file as HDF5")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(words)
    if not options.waveform.is_file() or options.received.exists():
        parser.error(f"{options.waveform} must exist, and {options.received} must not")
    x = np.load(options.waveform)
    y = propagate(x, options.ebn0_db, options.antennas, options.fading, options.seed)
    save(options.received, options.scale * y, options.matlab_73)


if __name__ == "__main__":
    main()
