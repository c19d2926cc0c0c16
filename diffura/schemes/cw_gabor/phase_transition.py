"""The noiseless phase transition of AMP on Gabor and Gaussian dictionaries: Fig. 3."""

from collections.abc import Sequence
from typing import Any

import torch

from diffura.analysis.margin import margin
from diffura.analysis.table import Row, Table
from diffura.codebooks import Codebook, GaborCodebook, GaussianCodebook
from diffura.errors import require, require_int
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import RayleighDenoiser, prior_llr
from diffura.kernels import flush_denormals
from diffura.seeding import complex_normal, generator

RECOVERED = 0.01  #: the relative error below which a vector counts as recovered
NOISE_FLOOR = 1e-9


def phase_transition(
    rows: int = 257,
    bases: Sequence[int] = (2, 4, 16, 64),
    trials: int | Sequence[int] = 10,
    steps: int = 60,
    seed: int = 0,
) -> Table:
    """The most CN(0, 1) entries that AMP recovers from rows x (bases · rows) dictionaries.

    Each trial bisects on the number of entries, with the same vectors for both dictionaries.
    `trials` is a number, or a list with one for each of `bases`.
    """
    require(isinstance(bases, Sequence) and len(bases) > 0, f"bases must be a list, not {bases!r}")
    repeats = trials if isinstance(trials, Sequence) else [trials] * len(bases)
    require(len(repeats) == len(bases), f"trials must be a number or a list of {len(bases)}")
    amp = MMVAMP(RayleighDenoiser(1.0), AMPSettings(steps=steps))
    table: list[Row] = []
    for count, repeat in zip(bases, repeats, strict=True):
        columns = require_int("rows", rows) * require_int("each of bases", count, 2)
        for name, kind in (("Gabor", GaborCodebook), ("Gaussian", GaussianCodebook)):
            codebook = kind(rows, columns)
            most = [_most(amp, codebook, seed, i) for i in range(require_int("trials", repeat))]
            mean = sum(most) / repeat / rows
            spread = margin(most) / rows
            row: Row = {"dictionary": name, "columns": columns, "trials": repeat}
            row |= {"rows_per_column": 1 / count, "entries_per_row": mean}
            row |= {"entries_per_row_low": mean - spread, "entries_per_row_high": mean + spread}
            table.append(row)
    title = f"Noiseless recovery at length {rows}: mean of the trials, with its 95% interval"
    axes: dict[str, Any] = {"x_name": "Rows ÷ columns", "y_name": "Entries recovered ÷ rows"}
    return Table(
        title, table, "rows_per_column", ("entries_per_row",), "dictionary", log_x=True, **axes
    )


def _most(amp: MMVAMP, codebook: Codebook, seed: int, trial: int) -> int:
    source = generator("phase transition", seed, trial)
    places = torch.randperm(codebook.columns, generator=source, device="cpu")
    values = complex_normal((codebook.rows,), source)
    works, fails = 0, codebook.rows
    while fails - works > 1 + works // 50:
        entries = (works + fails) // 2
        x = values.new_zeros(1, codebook.columns, 1)
        x[0, places[:entries], 0] = values[:entries]
        with torch.no_grad(), flush_denormals():
            state = amp(codebook, codebook(x), NOISE_FLOOR, prior_llr(entries, codebook.columns))
        if torch.dist(state.mean, x) < RECOVERED * x.norm():
            works = entries
        else:
            fails = entries
    return works
