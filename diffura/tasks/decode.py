"""`task=decode`: from a file with a received signal to its messages."""

import cmath
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from diffura.building import instantiate, warn_outside_training
from diffura.configuration import Setup
from diffura.conventions import ebn0_db_from_noise, noise_variance
from diffura.errors import require, require_real
from diffura.evaluation.trainers import trainer_options
from diffura.evaluation.workers import one_thread
from diffura.io import format_message, read_signal
from diffura.io.atomic import write_atomically
from diffura.io.sources import locate
from diffura.io.writers import VERSION, require_apart, write_arrays
from diffura.kernels import plain_torch
from diffura.schemes import Link
from diffura.schemes.blind import BlindDecoder, Known, Reception
from diffura.tasks.recordings import Loads, input_of, unsourced_link


def decode(setup: Setup, gain: float | None = None, axes: Sequence[str] | None = None) -> None:
    """Decode `input` frame by frame, estimating whichever of its levels are not given."""
    source = input_of(setup, "decode", "the received signal")
    text_path, array_path = setup.out / "decoded.txt", setup.out / "decoded.npz"
    require_apart([text_path, array_path], locate(source)[0])
    trainer_options(setup.config.device)
    link = unsourced_link(setup, "decode").to(setup.config.device)
    known = _known(setup, link, gain)
    decoder = _decoder(setup, link, known)
    frames = read_signal(source, link.channel_uses, link.antennas, axes)
    receptions: list[Reception] = []
    lines = [f"# diffura decoded messages, version {VERSION}"]
    try:
        with one_thread(), plain_torch(setup.config.backend == "torch"):
            for index, y in enumerate(frames):
                receptions.append(decoder(torch.from_numpy(y), known))
                lines.append(_describe(index, receptions[-1], known))
                print(lines[-1], flush=True)
    finally:  # an interrupted run keeps its finished frames
        if receptions:
            write_atomically(text_path, "\n".join([*lines, ""]).encode())
            _write_arrays(array_path, receptions)
    print(f"# Messages: {text_path} and {array_path}")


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


def _describe(index: int, reception: Reception, known: Known) -> str:
    """A comment line with the frame's levels, and then its messages."""
    if reception.gain == 0:
        return f"# frame {index}: every sample is zero"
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
    return "\n".join([f"# frame {index}: {len(words)} messages; {told}", *words])


def _write_arrays(path: Path, receptions: list[Reception]) -> None:
    bits, gains, n0s, users = zip(*receptions, strict=True)
    arrays = {
        "bits": torch.cat(bits).to("cpu", torch.uint8).numpy(),
        "frame": np.repeat(np.arange(len(bits)), [len(each) for each in bits]),
        "users": np.array(users),
        "ebn0_db": np.array([ebn0_db_from_noise(n0) for n0 in n0s]),
        "gain": np.array(gains, dtype=complex),
    }
    write_arrays(path, arrays)
