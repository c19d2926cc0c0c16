"""How often task=decode finds a frame's start, at a scheme's default point.

    python examples/frame_search.py scheme=tanner frames=100

Each capture is one simulated frame with noise before and after it, each of a random length of up
to a frame. The search is told nothing, neither the start nor the levels.
"""

import contextlib
import io
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import diffura
from diffura.configuration import Setup
from diffura.errors import DiffuraWarning


def search(words: list[str], folder: Path) -> str:
    """Decode each capture, and count the starts that are right, and the wrong ones warned of."""
    setup = Setup.from_words(words)
    count, seed, users = setup.config.frames, setup.config.seed, setup.user_counts()[0]
    ebn0_db = float(np.median(setup.ebn0s_db()))
    words = [w for w in words if not w.startswith(("users=", "ebn0_db=", "frames=", "seed="))]
    link, source = diffura.build(*words, f"users={users}"), np.random.default_rng(seed)
    right = silent = doubted = 0
    for index in range(count):
        frame = link.simulate(ebn0_db, [index], seed)
        before, after = source.integers(1, link.channel_uses, 2)
        noise = source.normal(0, np.sqrt(frame.n0 / 2), (before + after, link.antennas, 2))
        noise = noise @ [1, 1j]
        np.save(folder / "y.npy", np.vstack([noise[:before], frame.y[0].detach(), noise[before:]]))
        with (
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(record=True) as told,
        ):
            warnings.simplefilter("always", DiffuraWarning)
            diffura.run(*words, "task=decode", f"input={folder}/y.npy", f"out={folder}")
        with np.load(folder / "decoded.npz") as decoded:
            found = decoded["start"][0] == before
        right += found
        silent += not found and not told
        doubted += found and bool(told)
    return (
        f"{' '.join(words)}, {users} users, {ebn0_db:g} dB: {right} of {count} starts exact "
        f"({doubted} of them with a warning); {silent} wrong with no warning"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            print(search(sys.argv[1:], Path(scratch)))
        except diffura.DiffuraError as error:
            sys.exit(f"error: {error}")
