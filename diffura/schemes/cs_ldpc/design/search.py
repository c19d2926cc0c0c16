"""`task=analyse`: learn the whole transmitter of each load, with its lengths."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from diffura.analysis.table import Row, Table
from diffura.codes.ldpc_degrees import MAX_DEGREE, MAX_LENGTH, whole_bits
from diffura.conventions import ebn0_db_from_noise
from diffura.errors import require, require_int
from diffura.parameters import Bounded, Learnable, Positive, Simplex
from diffura.schemes.cs_ldpc.design.evolution import Evolution, Transmitter
from diffura.schemes.cs_ldpc.encoder import MAX_PREAMBLE_BITS
from diffura.schemes.cs_ldpc.link import CsLdpcLink
from diffura.schemes.link import MAX_USERS

#: A design starts from equal shares of the degrees from 1 to this.
START_DEGREES = 6
_LEAST_CHECKS, _LEAST_ROWS = 2 * MAX_DEGREE, 8
_LEARNING_RATES = (0.02, 0.01, 0.03, 0.03)  # for the fields of a `Transmitter`


def design_transmitters(
    link: CsLdpcLink, preamble_bits: Mapping[int, int], longest_code: int, steps: int
) -> Table:
    """A design for the link's setting at each load of `preamble_bits`, {users: bits}.

    A row also has the Eb/N0 that is predicted for it, and for a regular code in its place. The
    search is local: near the highest loads it can end worse than that code.
    """
    require(
        isinstance(preamble_bits, Mapping) and preamble_bits,
        f"preamble_bits must map users to bits, such as {{100: 14}}, not {preamble_bits!r}",
    )
    steps, width = require_int("steps", steps), link.encoder.bits_per_symbol
    most_bits, rows = min(MAX_PREAMBLE_BITS, link.message_bits - 1), list[Row]()
    for users, bits in preamble_bits.items():
        evolution = link.evolution()._replace(
            users=require_int("a load in preamble_bits", users, 1, MAX_USERS),
            preamble_bits=require_int("each of preamble_bits", bits, 2, most_bits),
        )
        shortest = link.message_bits - bits + _LEAST_CHECKS
        longest = require_int("longest_code", longest_code, shortest, MAX_LENGTH)
        longest = min(longest, width * (link.channel_uses // 2))
        require(shortest <= longest, f"half of scheme.channel_uses must hold {shortest} bits")
        found = _learned(evolution, link.design_errors, (shortest, longest), width, steps)

        length, split = width * int(found.code_length / width + 0.5), round(found[1].item(), 3)
        preamble_length = int(found.preamble_length)
        counts = whole_bits(found.degrees.tolist(), length)
        rest = torch.tensor([split, length, preamble_length], device="cpu")
        codes = {"ebn0_db": counts, "regular_ebn0_db": (0, 0, length)}
        row: Row = {
            "users": users,
            "preamble_bits": bits,
            "preamble_length": preamble_length,
            "power_split": split,
            "code_length": length,
            "bits": " ".join(f"{d}:{count}" for d, count in enumerate(counts, 1) if count),
        }
        for name, each in codes.items():
            transmitter = Transmitter(rest.new_tensor(each) / length, *rest)
            row[name] = _ebn0_db(evolution.tolerated_noise(transmitter, link.design_errors))
        rows.append(row)
    title = f"Designs, and the Eb/N0 that is predicted for errors of {link.design_errors:g}"
    return Table(title, rows, "users", ("ebn0_db", "regular_ebn0_db"), y_name="Eb/N0 (dB)")


def _start(evolution: Evolution) -> Transmitter:
    """Rate 1/3, and a preamble with a third of the uses and of the energy."""
    degrees = (torch.arange(MAX_DEGREE, device="cpu") < START_DEGREES) / START_DEGREES
    dimension = evolution.message_bits - evolution.preamble_bits
    rest = degrees.new_tensor([1 / 3, 3 * dimension, evolution.channel_uses / 3])
    return Transmitter(degrees, *rest)


def _learned(
    evolution: Evolution, errors: float, lengths: tuple[int, int], width: int, steps: int
) -> Transmitter:
    """By Adam. `lengths` are the code's least and most."""
    start = _start(evolution)
    most_rows = evolution.channel_uses - math.ceil(lengths[1] / width)
    most_rows = min(most_rows, 2**evolution.preamble_bits)
    rows = min(_LEAST_ROWS, most_rows), most_rows
    parts: list[Learnable] = [
        Simplex("degrees", start.degrees.tolist()),
        Bounded("power_split", start.power_split.item(), 0.01, 0.99),
        Positive("length", start.code_length.clamp(*lengths).item(), None, *lengths),
        Positive("rows", start.preamble_length.clamp(*rows).item(), None, *rows),
    ]
    groups = [{"params": [part.raw]} for part in parts]
    optimizer = torch.optim.Adam(groups, betas=(0.8, 0.95), maximize=True)
    for step in range(steps):
        for group, rate in zip(optimizer.param_groups, _LEARNING_RATES, strict=True):
            group["lr"] = rate * (1 - step / steps)
        optimizer.zero_grad()
        with torch.enable_grad():
            transmitter = Transmitter(*(part.value() for part in parts))
            evolution.tolerated_noise(transmitter, errors).backward()
        optimizer.step()
        for part in parts:
            part.project()
    return Transmitter(*(part.value().detach() for part in parts))


def _ebn0_db(noise: Tensor) -> float | None:
    return round(ebn0_db_from_noise(noise.item()), 2) if noise > 0 else None
