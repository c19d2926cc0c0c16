"""The bounds and the published curves that belong behind a plot of our results."""

import csv
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from diffura import analysis
from diffura.channels import AWGN, Rayleigh
from diffura.errors import DiffuraError
from diffura.evaluation.panels import Backdrop
from diffura.kernels import is_stock
from diffura.schemes import Link

PUBLISHED_TARGET = 0.05
_ACHIEVABILITY = "achievability (Polyanskiy)"
_MOST_MARKS = 2  # of published schemes, on a plot of error rates

_Curves = dict[str, tuple[list[float], list[float]]]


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

    def curves(self) -> _Curves:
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


def converse_of(link: Link, target: float) -> float | None:
    """The converse for this link, or None where it does not hold.

    Feedback, or noise that is not Gaussian, can beat it. Offsets and a coarse converter cannot.
    """
    channel = link.channel
    plain = type(channel) in (AWGN, Rayleigh) and not channel.impulse_probability
    if plain and is_stock(channel) and not link.uses_feedback and not link.poisson:
        with suppress(DiffuraError):  # a target that guessing reaches has no bound
            return analysis.converse_ebn0_db(
                link.users, link.message_bits, target, antennas=link.antennas, fading=channel.fading
            )
    return None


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
    bounds = _achievability(rows, low, high, target) if metric == "pupe" else {}
    bounds |= _converses(rows)
    return Backdrop(curves | bounds, credit, tuple(bounds))


def _achievability(rows: list[Any], low: int, high: int, target: float) -> _Curves:
    """For each message size, in the longest of its frames."""
    longest: dict[int, int] = {}
    for row in rows:
        if (row.get("channel"), row.get("antennas")) == ("awgn", 1):
            bits = row["message_bits"]
            longest[bits] = max(longest.get(bits, 0), 2 * row["channel_uses"])
    curves, loads = {}, sorted({round(users) for users in np.linspace(low, high, 8)})
    for bits, uses in sorted(longest.items()):
        with suppress(DiffuraError):  # a target that the bound cannot reach has no curve
            bound = [analysis.achievability_ebn0_db(users, bits, uses, target) for users in loads]
            label = f"{_ACHIEVABILITY}, {bits} bits in {uses} real uses"
            curves[label] = ([float(users) for users in loads], bound)
    return curves


def _converses(rows: list[Any]) -> _Curves:
    """One curve for each setting, named by what tells it from the others."""
    bounded = [row for row in rows if row.get("converse_ebn0_db") is not None]
    forms = {"message_bits": "{} bits", "antennas": "{} antennas", "channel": "{}"}
    varied = [key for key in forms if len({row[key] for row in bounded}) > 1]
    points: dict[str, dict[float, float]] = {}
    for row in sorted(bounded, key=lambda row: [row[key] for key in (*varied, "users")]):
        label = ", ".join(["converse", *(forms[key].format(row[key]) for key in varied)])
        points.setdefault(label, {})[row["users"]] = row["converse_ebn0_db"]
    return {label: (list(own), list(own.values())) for label, own in points.items()}


def error_rate_backdrop(rows: list[Any], metric: str) -> Backdrop | None:
    """Where the bound and the best published schemes reach their target, for rows of one load."""
    comparable = all(any(benchmark.fits(row) for benchmark in _BENCHMARKS) for row in rows)
    if not comparable or len({row["users"] for row in rows}) > 1:
        return None
    required = required_backdrop(rows, metric, PUBLISHED_TARGET)
    levels = {label: ebn0s_db[0] for label, (_, ebn0s_db) in required.curves.items()}
    best = sorted(levels.keys() - {*required.bounds}, key=lambda label: (levels[label], label))
    names = {
        label: f"{levels[label]:.2f} dB: {_ACHIEVABILITY if label in required.bounds else label}"
        for label in (*best[:_MOST_MARKS], *required.bounds)
    }
    marks = {name: ([levels[label]], [PUBLISHED_TARGET]) for label, name in names.items()}
    bounds = tuple(names[label] for label in required.bounds)
    return Backdrop(marks, required.credit, bounds, PUBLISHED_TARGET)
