"""The bound and the published curves that belong behind a plot of our results."""

import csv
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from diffura import analysis
from diffura.errors import DiffuraError
from diffura.evaluation.plots import Backdrop

PUBLISHED_TARGET = 0.05
_BOUND = "achievability bound (Polyanskiy)"


@dataclass(frozen=True)
class _Benchmark:
    """A setting with 100-bit messages for which the Eb/N0 of several schemes is published."""

    file: str
    channel: str
    antennas: int
    channel_uses: int
    metric: str
    labels: dict[str, str]
    credit: str

    def fits(self, row: dict[str, Any]) -> bool:
        setting = (row.get("channel"), row.get("antennas"), row.get("message_bits"))
        length = (row.get("channel_uses") or 0) / self.channel_uses
        return setting == (self.channel, self.antennas, 100) and 0.98 <= length <= 1

    def curves(self) -> dict[str, tuple[list[float], list[float]]]:
        with (Path(__file__).parent / "published" / self.file).open(newline="") as file:
            rows = list(csv.DictReader(file))
        return {
            label: (
                [float(row["users"]) for row in rows if row["curve"] == curve],
                [float(row["ebn0_db"]) for row in rows if row["curve"] == curve],
            )
            for curve, label in self.labels.items()
        }


_BENCHMARKS = (
    _Benchmark(
        "gaussian_mac.csv", "awgn", 1, 15000, "pupe",
        {
            "skp": "SKP (Han et al.)",
            "odma_polar": "ODMA polar (Özates et al.)",
            "polar_spreading": "polar spreading (Pradhan et al.)",
            "sparse_idma": "sparse IDMA (Pradhan et al.)",
            "ccs_amp": "CCS-AMP, 128 bits in 38400 uses (Amalladinne et al.)",
        },
        "Published figures are second-hand: from the SPCOM 2022 tutorial's plot source in GitHub "
        "EngProjects/mMTC, and ODMA as digitised in GitHub tonytarizzo/odma-ura.",
    ),
    _Benchmark(
        "mimo_50_antennas.csv", "rayleigh", 50, 3200, "total_error",
        {"fasura": "FASURA (Gkagkos et al.)", "pilot_based": "pilot-based (Fengler et al.)"},
        "Published figures are second-hand: read from the FASURA poster in GitHub "
        "EngProjects/mMTC.",
    ),
)  # fmt: skip


def required_backdrop(rows: list[Any], metric: str, target: float) -> Backdrop:
    """Eb/N0 against users at a target error rate, for the setting and the loads of the rows."""
    low, high = min(row["users"] for row in rows), max(row["users"] for row in rows)
    curves, credit = {}, ""
    for benchmark in _BENCHMARKS:
        if (metric, target) == (benchmark.metric, PUBLISHED_TARGET) and any(
            map(benchmark.fits, rows)
        ):
            for label, (users, ebn0s_db) in benchmark.curves().items():
                ends = [end for end in (low, high) if users[0] <= end <= users[-1]]
                if shown := sorted({*ends, *(count for count in users if low <= count <= high)}):
                    curves[label] = (shown, np.interp(shown, users, ebn0s_db).tolist())
                    credit = benchmark.credit
    gaussian = [row for row in rows if (row.get("channel"), row.get("antennas")) == ("awgn", 1)]
    settings = sorted({(row["message_bits"], row["channel_uses"]) for row in gaussian})
    for bits, uses in settings if metric == "pupe" else []:
        loads = sorted({round(users) for users in np.linspace(low, high, 6)})
        with suppress(DiffuraError):  # a target that the bound cannot reach has no curve
            bound = [
                analysis.achievability_ebn0_db(users, bits, 2 * uses, target) for users in loads
            ]
            label = _BOUND if len(settings) == 1 else f"{_BOUND}, {bits} bits in {2 * uses} uses"
            curves[label] = ([float(users) for users in loads], bound)
    return Backdrop(curves, credit)


def error_rate_backdrop(rows: list[Any], metric: str) -> Backdrop | None:
    """Where the bound and the published schemes reach their target, for rows of one user count."""
    comparable = all(any(benchmark.fits(row) for benchmark in _BENCHMARKS) for row in rows)
    if not comparable or len({row["users"] for row in rows}) > 1:
        return None
    required = required_backdrop(rows, metric, PUBLISHED_TARGET)
    marks = {label: (ebn0, [PUBLISHED_TARGET]) for label, (_, ebn0) in required.curves.items()}
    return Backdrop(marks, required.credit)
