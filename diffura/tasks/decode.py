"""`task=decode`: from a file with a received signal to its messages."""

import cmath
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup
from diffura.configuration.building import instantiate, warn_outside_training
from diffura.conventions import ebn0_db_from_noise, noise_variance
from diffura.errors import DiffuraWarning, require, require_real
from diffura.evaluation.reporting import keep, say
from diffura.evaluation.trainers import trainer_options
from diffura.evaluation.workers import one_thread
from diffura.io import format_message
from diffura.io.atomic import write_atomically
from diffura.io.signals import read_captures
from diffura.io.sources import locate
from diffura.io.writers import VERSION, require_apart, write_arrays
from diffura.kernels import plain_torch
from diffura.schemes import Link
from diffura.schemes.blind.decoder import FOUND_SHARE, BlindDecoder, Known, Reception
from diffura.tasks.framing import frames_of
from diffura.tasks.recordings import Loads, input_of, unsourced_link


def decode(
    setup: Setup,
    gain: float | None = None,
    axes: Sequence[str] | None = None,
    start: int | None = None,
    samples: int | None = None,
    datatype: str | None = None,
) -> None:
    """Decode `input` frame by frame, estimating its start and any levels that are not given."""
    source = input_of(setup, "decode", "the received signal")
    text_path, array_path = setup.out / "decoded.txt", setup.out / "decoded.npz"
    require_apart([text_path, array_path], locate(source)[0])
    trainer_options(setup.config.device)
    link = unsourced_link(setup, "decode").to(setup.config.device)
    known = _known(setup, link, gain)
    decoder = _decoder(setup, link, known)
    first = 0 if start is None else start
    captures = read_captures(
        source, link.channel_uses, link.antennas, axes, first, samples, datatype
    )
    receptions: list[Reception] = []
    starts: list[int] = []
    lines = [f"# diffura decoded messages, version {VERSION}"]
    try:
        with one_thread(), plain_torch(setup.config.backend == "torch"):
            for place, y in frames_of(captures, decoder, known, search=start is None):
                reception = decoder(y, known)
                moved = place != (starts[-1] + link.channel_uses if starts and place else 0)
                lines.append(_describe(len(starts), reception, known, place if moved else None))
                starts.append(place)
                receptions.append(reception)
                say(lines[-1])
    finally:  # an interrupted run keeps its finished frames
        if receptions:
            write_atomically(text_path, "\n".join([*lines, ""]).encode())
            _write_arrays(array_path, receptions, starts)
    keep("decoded", _table(receptions, starts))
    say(f"# Messages: {text_path} and {array_path}")
    _warn_if_unexplained(receptions)


def _known(setup: Setup, link: Link, gain: float | None) -> Known:
    ebn0s_db = setup.ebn0s_db() if setup.given("ebn0_db") else []
    require(len(ebn0s_db) <= 1, "task=decode takes one ebn0_db, or none to have it estimated")
    warn_outside_training(setup, [link.users] if setup.given("users") else [], ebn0s_db)
    return Known(
        link.users if setup.given("users") else None,
        noise_variance(ebn0s_db[0]) if ebn0s_db else None,
        None if gain is None else require_real("task.gain", gain, 0, open_=True),
    )


def _decoder(setup: Setup, link: Link, known: Known) -> BlindDecoder:
    node = setup.plain("levels") if link.channel.taps == 1 else None
    require(
        node is not None or (known.users and known.n0),
        f"scheme={setup.choices['scheme']} cannot estimate the levels on "
        f"channel={setup.choices['channel']}; give users= and ebn0_db=",
    )
    return BlindDecoder(link, Loads(setup, link).nearest, node and instantiate("levels", node))


def _describe(index: int, reception: Reception, known: Known, start: int | None) -> str:
    """A comment line with the frame's levels, and then its messages."""
    frame = f"# frame {index}" + f" at sample {start}" * (start is not None)
    if reception.gain == 0:
        return f"{frame}: every sample is zero"
    degrees = round(math.degrees(cmath.phase(reception.gain)))
    levels = (
        ("users", reception.users, known.users),
        ("ebn0_db", f"{ebn0_db_from_noise(reception.n0):.2f}", known.n0),
        (
            "gain",
            f"{abs(reception.gain):.4g}" + f" at {degrees} degrees" * bool(degrees),
            known.gain,
        ),
    )
    told = ", ".join(f"{name} {'=' if given else '~'} {value}" for name, value, given in levels)
    words = sorted(map(format_message, reception.bits.cpu().numpy()))
    return "\n".join([f"{frame}: {len(words)} messages; {told}", *words])


def _warn_if_unexplained(receptions: list[Reception]) -> None:
    """A frame with no messages is in order if it is no stronger than the noise of the others."""
    noises = [abs(each.gain) * math.sqrt(each.n0) for each in receptions if len(each.bits)]
    quiet = 1.1 * max(noises, default=-1)
    doubtful = [
        index
        for index, each in enumerate(receptions)
        if each.explained < FOUND_SHARE and (len(each.bits) or each.amplitude > quiet)
    ]
    if not doubtful:
        return
    first = receptions[doubtful[0]]
    found = f"account for about {first.explained:.0%} of it" if len(first.bits) else "are none"
    message = (
        f"the decoded messages do not explain the signal in {len(doubtful)} of {len(receptions)} "
        f"frames (in frame {doubtful[0]} they {found}); unless it is noise or overloaded, check "
        "task.start, any levels that you gave, and that the scheme's keys are the sender's"
    )
    warnings.warn(message, DiffuraWarning, stacklevel=2)


def _table(receptions: list[Reception], starts: list[int]) -> Table:
    """A row for each message, with the levels of its frame."""
    rows: list[Row] = []
    for index, (each, start) in enumerate(zip(receptions, starts, strict=True)):
        levels: Row = {"users": each.users, "ebn0_db": ebn0_db_from_noise(each.n0)}
        levels |= {"gain": abs(each.gain), "start": start, "explained": each.explained}
        words = sorted(map(format_message, each.bits.cpu().numpy()))
        rows += [{"frame": index, "message": word, **levels} for word in words]
    return Table("", rows)


def _write_arrays(path: Path, receptions: list[Reception], starts: list[int]) -> None:
    bits, gains, n0s, users, explained, _ = zip(*receptions, strict=True)
    arrays = {
        "bits": torch.cat(bits).to("cpu", torch.uint8).numpy(),
        "frame": np.repeat(np.arange(len(bits)), [len(each) for each in bits]),
        "users": np.array(users),
        "ebn0_db": np.array([ebn0_db_from_noise(n0) for n0 in n0s]),
        "gain": np.array(gains, dtype=complex),
        "start": np.array(starts[: len(bits)]),
        "explained": np.array(explained),
    }
    write_arrays(path, arrays)
