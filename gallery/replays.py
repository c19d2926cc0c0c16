"""A few small frames of every scheme, stored with their errors, which the tests decode again."""

import json
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import diffura
from diffura import seeding
from diffura.errors import require
from diffura.evaluation.counting import compare_lists
from diffura.evaluation.workers import one_thread
from diffura.io.atomic import write_atomically
from diffura.schemes import Link

VERSION = 1
PATH = Path(__file__).resolve().parent.parent / "tests" / "evaluation" / "replays.json"
#: Another CPU rounds otherwise, which may turn a search: this share of the errors may differ.
TOLERANCE = 0.25
_FEWEST_ERRORS = 8
_ROUNDING = 1e-6
_SMALL_CCS = "scheme.allocation=tanner scheme.slot_length=40 channel.antennas=4"

#: Words -> Eb/N0 and frames. At each, noise and not a stalled search loses some of the messages.
POINTS = {
    "scheme=skp users=10": (-1.0, 2),
    "scheme=skp receiver=enhanced users=10": (-1.25, 2),
    "scheme=tanner users=30": (7.0, 2),
    "scheme=tanner receiver=enhanced users=40": (0.0, 1),
    "scheme=cw_gabor users=3": (0.0, 10),
    "scheme=cw_gabor receiver=enhanced users=3": (-0.5, 8),
    "scheme=cw_gabor_sourced users=3": (1.0, 8),
    "scheme=cs_ldpc users=20 scheme.preamble_bits=8 channel.antennas=8": (-4.0, 2),
    "scheme=cs_ldpc receiver=enhanced users=64 receiver.passes=2": (-11.5, 1),
    f"scheme=ccs users=5 {_SMALL_CCS}": (3.5, 6),
    "scheme=odma users=24": (-1.25, 1),
    "scheme=odma_polar users=10": (-1.0, 3),
}


def errors_of(link: Link, ebn0_db: float, frames: int, nudge: int = 0) -> list[str]:
    """A name for each missed message, and for each false one by its number in its frame.

    A `nudge` above 0 disturbs the samples as rounding would.
    """
    names = []
    for index in range(frames):
        with torch.no_grad(), one_thread():
            drawn = link.simulate(ebn0_db, [index], seed=20)
            if nudge:
                noise = seeding.complex_normal(drawn.y.shape, seeding.generator("nudge", nudge))
                drawn = replace(drawn, y=drawn.y * (1 + _ROUNDING * noise))
            missed, false, _ = compare_lists(drawn, link.receive(drawn), 0)
        names += [f"{index}:{zlib.crc32(bits):08x}" for _, bits in missed]
        names += [f"{index}:false {number}" for number in range(len(false))]
    return names


def drift(stored: list[str], found: list[str]) -> float:
    """The errors that only one of the two has, as a share of the stored ones."""
    return len({*stored} ^ {*found}) / len(stored)


def load() -> dict[str, Any]:
    """Words -> their `ebn0_db`, `frames` and `errors`."""
    return json.loads(PATH.read_bytes())["points"]


def renew() -> Path:
    """Store the errors of every point. Refuse one that could not fail, or could by rounding."""
    points, unfit = {}, []
    for words, (ebn0_db, frames) in POINTS.items():
        link = diffura.build(*words.split())
        errors = errors_of(link, ebn0_db, frames)
        missed = sum("false" not in name for name in errors)
        if not _FEWEST_ERRORS <= missed <= 0.75 * frames * link.users:
            unfit.append(f"{words} misses {missed} of {frames * link.users}")
        elif any(
            drift(errors, errors_of(link, ebn0_db, frames, n)) > TOLERANCE / 2 for n in (1, 2)
        ):
            unfit.append(f"rounding moves the errors of {words}")
        points[words] = {"ebn0_db": ebn0_db, "frames": frames, "errors": errors}
    require(not unfit, f"{'; '.join(unfit)}; move these points in {__file__}")
    lines = ",\n".join(f"{json.dumps(words)}: {json.dumps(own)}" for words, own in points.items())
    about = f'"version": {VERSION}, "diffura": "{diffura.__version__}"'
    write_atomically(PATH, f'{{{about}, "points": {{\n{lines}\n}}}}\n'.encode())
    return PATH
