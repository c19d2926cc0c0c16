"""What estimating the levels costs, through files, at a scheme's default point.

    python examples/blind_decoding.py scheme=tanner frames=300

Random messages go through task=transmit and channel.py. task=decode then reads the same file
twice: told the user count, the Eb/N0 and the scale, and told nothing.
"""

import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from channel import propagate

import diffura
from diffura.analysis import Table
from diffura.analysis.table import Row
from diffura.configuration import Setup
from diffura.evaluation.intervals import Estimate, RatioSums, paired_difference
from diffura.evaluation.tables import print_table

SCALE = 3e-4


def run(*words: str) -> float:
    """Run a task quietly, and return its CPU seconds."""
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        diffura.run(*words)
    return time.process_time() - start


def errors(sent: np.ndarray, decoded: Path) -> np.ndarray:
    """The missed and the false messages of each frame, [2, frames]."""
    with np.load(decoded) as file:
        bits, frame = file["bits"], file["frame"]
    same = [(bits[frame == index, None] == each).all(-1) for index, each in enumerate(sent)]
    return np.array([[(~each.any(axis)).sum() for each in same] for axis in (0, 1)])


def columns(name: str, estimate: Estimate) -> Row:
    """A value and its interval, as `print_table` takes them."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


def compare(words: list[str], folder: Path) -> Table:
    """Send, then decode with and without the levels. Of several Eb/N0, the middle one is used."""
    setup = Setup.from_words(words)
    frames, seed, users = setup.config.frames, setup.config.seed, setup.user_counts()[0]
    ebn0_db = float(np.median(setup.ebn0s_db()))
    words = [w for w in words if not w.startswith(("users=", "ebn0_db=", "frames=", "seed="))]
    link = diffura.build(*words, f"users={users}")
    link.receive(link.simulate(ebn0_db, [0]))  # loads the kernels, so that no row pays for that
    sent = np.random.default_rng([seed, 1]).integers(2, size=(frames, users, link.message_bits))
    np.save(folder / "messages.npy", sent)
    run(*words, "task=transmit", f"input={folder}/messages.npy", f"out={folder}")
    x = np.load(folder / "waveform.npy", mmap_mode="r")
    y = propagate(x, ebn0_db, link.antennas, link.channel.fading, seed)
    np.save(folder / "y.npy", SCALE * y.reshape(-1, link.antennas))
    told = {"informed": [f"users={users}", f"ebn0_db={ebn0_db}", f"task.gain={SCALE}"], "blind": []}
    rows: list[Row] = []
    missed = {}
    for name, levels in told.items():
        seconds = run(*words, *levels, "task=decode", f"input={folder}/y.npy", f"out={folder}")
        missed[name], false = errors(sent, folder / "decoded.npz")
        sums = RatioSums()
        sums.add(missed[name].tolist(), [users] * frames)
        rows.append(
            {"decoder": name, **columns("pupe", sums.estimate(error_rate=True))}
            | {"false_per_user": float(false.mean() / users), "seconds_a_frame": seconds / frames}
        )
    loss = paired_difference(missed["blind"] / users, missed["informed"] / users)
    rows.append({"decoder": "blind - informed", **columns("pupe", loss)})
    return Table(f"{' '.join(words)}: {users} users, {ebn0_db:g} dB, {frames} frames", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            print_table(compare(sys.argv[1:], Path(scratch)))
        except diffura.DiffuraError as error:
            sys.exit(f"error: {error}")
