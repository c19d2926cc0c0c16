"""Every shipped receiver against release 0.2.0: the same lists, in no more time."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.release import COMMITS, ROOT, released_source
from benchmarks.timing import paired_ratio
from diffura.analysis.table import Row, Table
from diffura.configuration.composing import options

#: The two versions take turns on new frames, until they have used about this much CPU time.
SECONDS, LEAST_FRAMES, MOST_FRAMES = 3.0, 10, 200
#: Beside each receiver at its scheme's own point: the other shipped weights and forms.
MORE = [
    "scheme=skp receiver=enhanced users=110 ebn0_db=1.5",
    "scheme=skp receiver=learned channel=impulsive",
    "scheme=tanner receiver=learned channel=cell ebn0_db=20",
    "scheme=cw_gabor receiver=learned channel=cell ebn0_db=10",
    "scheme=cw_gabor receiver=enhanced channel=impulsive",
    "scheme=cs_ldpc receiver=learned channel=cell",
    "scheme=cs_ldpc receiver=enhanced channel=cell",
    "experiment=mimo_learned users=100 ebn0_db=-13.6",
]

#: Runs in either version. For each link and frame that it reads, it prints the receiver's CPU
#: seconds, a hash of the list, and the number of errors.
_DECODER = """
import functools, hashlib, json, os, sys, time, warnings
import torch
from diffura.configuration import Setup, build_link
from diffura.evaluation.counting import error_counts
from diffura.evaluation.workers import one_thread

@functools.lru_cache(1)
def built(overrides):
    setup = Setup.from_words(overrides.split())
    return build_link(setup, setup.user_counts()[0]), setup.ebn0s_db()[0]

warnings.simplefilter("ignore")
if hasattr(os, "sched_setaffinity"):  # cores differ in speed, so both versions take the same one
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with one_thread(), torch.no_grad():
    for line in sys.stdin:
        overrides, index = json.loads(line)
        link, ebn0_db = built(overrides)
        frames, start = link.simulate(ebn0_db, [index]), time.process_time()
        decoded = link.receive(frames)
        seconds = time.process_time() - start
        listed = hashlib.sha256(str(sorted(decoded.bits[decoded.valid].tolist())).encode())
        errors = error_counts(frames, decoded)["total_error"][0][0]
        print(json.dumps([seconds, listed.hexdigest(), errors]), flush=True)
"""


def _decoder(source: Path) -> subprocess.Popen[str]:
    settings = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-c", _DECODER], subprocess.PIPE
    return subprocess.Popen(command, cwd=source, env=settings, stdin=pipe, stdout=pipe, text=True)


def _decode(process: subprocess.Popen[str], overrides: str, frame: int) -> list:
    assert process.stdin and process.stdout
    print(json.dumps([overrides, frame]), file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        raise SystemExit("a decoding process failed; its error is above")
    return list(json.loads(line))


def _compared(versions: list[subprocess.Popen[str]], overrides: str) -> Row:
    for each in versions:  # loads or compiles the kernels
        _decode(each, overrides, 0)
    pairs: list[list] = []
    while len(pairs) < LEAST_FRAMES or (
        len(pairs) < MOST_FRAMES and sum(old[0] + new[0] for old, new in pairs) < SECONDS
    ):
        turn = 1 if len(pairs) % 2 else -1
        pairs.append([_decode(each, overrides, len(pairs)) for each in versions[::turn]][::turn])
    seconds = np.array([[old[0], new[0]] for old, new in pairs])
    equal = sum(old[1] == new[1] for old, new in pairs)
    return {
        "link": overrides,
        "frames": len(pairs),
        "equal lists": equal,
        "errors": sum(new[2] for _, new in pairs),
        "ms a frame": 1e3 * seconds[:, 1].mean(),
        "time over 0.2.0's": paired_ratio(*seconds.T),
        "agrees": "yes" if equal == len(pairs) else "NO",
    }


def measure() -> list[Table]:
    """`DIFFURA_ONLY` may hold a text, such as "scheme=skp", that a link must contain."""
    links = [
        f"scheme={scheme} receiver={receiver}"
        for scheme in options("scheme")
        for receiver in options(f"receiver/{scheme}")
        if receiver not in ("joint", "quick")  # the paper's name for `paper`, and a later one
    ]
    links = [each for each in links + MORE if os.environ.get("DIFFURA_ONLY", "") in each]
    with _decoder(released_source(COMMITS["0.2.0"])) as old, _decoder(ROOT) as new:
        rows = [_compared([old, new], overrides) for overrides in links]
    return [Table("The same frames in both versions: CPU time, with paired 95% intervals", rows)]
