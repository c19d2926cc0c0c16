"""Whole frames against an earlier release, which is taken from this checkout's git history."""

import io
import json
import os
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import stats

from benchmarks.timing import paired_ratio
from diffura.analysis.table import Row, Table

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "0e4e57780de8ad6dd7d754e06b1c8051c60bccf3"
COMMITS = {"0.1.0": RELEASE, "0.2.0": "261cf31b6bcbdfea08c1db2bf39e7fd12006a60f"}

#: Runs in either version. For each frame number that it reads, it prints the frame's CPU seconds,
#: its PUPE, the CPU seconds since the process began, its false words a user, and the peak GB.
_DECODER = """
import json, psutil, sys, time
from diffura.building import build_link
from diffura.configuration import Setup
from diffura.evaluation.counting import Simulation
from diffura.evaluation.workers import one_thread

setup = Setup.from_words(sys.argv[1:])
config = setup.config
simulation = Simulation(build_link(setup, config.users), config.ebn0_db, config.seed)
with one_thread():
    for line in sys.stdin:
        counts = simulation.count([int(line)])
        missed, sent = map(sum, counts.metrics["pupe"])
        false = sum(counts.metrics["false_per_user"][0])
        if sys.platform == "win32":
            peak = psutil.Process().memory_info().peak_wset / 1e9
        else:
            import resource
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
        row = [counts.seconds, missed / sent, time.process_time(), false / sent, peak]
        print(json.dumps(row), flush=True)
"""


def released_source(commit: str = RELEASE) -> Path:
    """A folder in outputs/ that holds a release. It stays, with the kernels compiled in it."""
    folder = ROOT / "outputs" / f"release-{commit[:7]}"
    try:
        git = subprocess.run(
            ["git", "archive", "--format=zip", commit], cwd=ROOT, check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        raise SystemExit(f"this topic needs git, and a clone with commit {commit}") from error
    with zipfile.ZipFile(io.BytesIO(git.stdout)) as files:
        files.extractall(folder)
    return folder


@contextmanager
def _decoder(source: Path, words: str) -> Iterator[subprocess.Popen[str]]:
    with TemporaryDirectory() as cache:
        fresh = {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        with subprocess.Popen(
            [sys.executable, "-c", _DECODER, *words.split()],
            cwd=source,
            env=os.environ | fresh,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            yield process


def _decode(process: subprocess.Popen[str], frame: int) -> list[float]:
    assert process.stdin and process.stdout
    print(frame, file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        raise SystemExit("a decoding process failed; its error is above")
    return list(json.loads(line))


def against_release(words: str, frames: int, version: str = "0.1.0") -> Table:
    """Both versions start with no compiled kernels, and decode the same frames in turn."""

    def row(what: str, old: float, new: float, change: str) -> Row:
        return {"what": what, version: old, "now": new, f"now against {version}": change}

    with _decoder(released_source(COMMITS[version]), words) as old, _decoder(ROOT, words) as new:
        results = np.array([[_decode(old, i), _decode(new, i)] for i in [0, *range(frames)]])
    seconds, pupe = results[1:, :, 0], results[1:, :, 1]
    start = results[0, :, 2] - seconds[0]  # frame 0 runs twice, first with the compiling
    margin = stats.t.ppf(0.975, frames - 1) / frames**0.5
    before, after = seconds.mean(0)
    job, gap = start + seconds.sum(0), pupe[:, 1] - pupe[:, 0]
    error_change = f"{gap.mean():+.4f} ± {margin * gap.std(ddof=1):.4f}"
    total = gap + results[1:, 1, 3] - results[1:, 0, 3]
    total_change = f"{total.mean():+.4f} ± {margin * total.std(ddof=1):.4f}"
    false, peak = results[1:, :, 3].mean(0), results[-1, :, 4]
    errors = pupe.mean(0) + false
    rows = [
        row("a frame, s", before, after, f"× {paired_ratio(*seconds.T)}"),
        row("imports and compiling, s", start[0], start[1], f"× {start[1] / start[0]:.2f}"),
        row("the first job on one core, s", job[0], job[1], f"× {job[1] / job[0]:.2f}"),
        row("PUPE", pupe[:, 0].mean(), pupe[:, 1].mean(), error_change),
        row("false words a user", false[0], false[1], f"{false[1] - false[0]:+.4f}"),
        row("misses plus false words", errors[0], errors[1], total_change),
        row("peak memory, GB", peak[0], peak[1], f"× {peak[1] / peak[0]:.2f}"),
    ]
    return Table(f"{words}: {frames} frames, CPU time, paired 95% intervals", rows)


def measure() -> list[Table]:
    """The main job."""
    return [against_release("scheme=skp", 100)]
