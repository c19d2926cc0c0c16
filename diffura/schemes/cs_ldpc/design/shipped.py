"""The shipped transmitter of each load of the MIMO benchmark."""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

from diffura.errors import require

#: The message bits, channel uses and modulation that the designs are for.
SETTING = (100, 3200, "qpsk")
DESIGN_ERRORS = 0.05
DESIGNS_FILE = Path(__file__).resolve().parents[3] / "weights" / "cs_ldpc_designs.csv"


class Design(NamedTuple):
    """All that defines the transmitter, but for the setting."""

    preamble_bits: int
    preamble_length: int
    power_split: float
    code_length: int
    degrees: dict[int, float]  #: degree -> its fraction of the bits


def shipped_design(
    users: int, message_bits: int | None, channel_uses: int, modulation: str
) -> Design:
    """That of the next load up, or of the highest."""
    require(
        (message_bits, channel_uses, modulation) == SETTING,
        "the shipped designs are for {} bits in {} uses of {}, as in experiment=mimo_learned; "
        "learn another with experiment=mimo_degrees".format(*SETTING),
    )
    designs = _designs()
    return designs[min((most for most in designs if most >= users), default=max(designs))]


@cache
def _designs() -> dict[int, Design]:
    """A row's `bits` is such as "2:150 3:108": so many bits of each degree."""
    designs = {}
    with DESIGNS_FILE.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            length, pairs = int(row["code_length"]), (p.split(":") for p in row["bits"].split())
            designs[int(row["users"])] = Design(
                int(row["preamble_bits"]),
                int(row["preamble_length"]),
                float(row["power_split"]),
                length,
                {int(degree): int(count) / length for degree, count in pairs},
            )
    return designs
