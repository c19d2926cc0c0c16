"""Paired differences between curves: on the same frames, most of the noise cancels."""

from collections.abc import Sequence
from typing import Any

from diffura.analysis.table import Row
from diffura.errors import require
from diffura.evaluation.intervals import Estimate, paired_difference
from diffura.evaluation.store import PointLog
from diffura.evaluation.tally import estimate_columns

_METRICS = ("pupe", "total_error")
_FRAMES = ("users", "ebn0_db", "seed")  # what a frame depends on
_SIZES = ("antennas", "channel_uses", "message_bits")  # what a curve may vary besides


def paired_rows(points: Sequence[tuple[Row, PointLog]], against: Sequence[str]) -> list[Row]:
    """Each point minus the same point of the curves with these labels, on the frames both have."""
    rows = []
    for label in against:
        named = [(row, log) for row, log in points if row["label"] == label]
        for row, log in points:
            same = [each for each in named if _alike(each[0], row, _FRAMES)]
            if len(same) > 1:
                same = [each for each in same if _alike(each[0], row, _SIZES)]
            if row["label"] == label or not same:
                continue
            require(
                len(same) == 1,
                f"task.against: '{label}' has {len(same)} points at {row['users']} users and "
                f"{row['ebn0_db']:g} dB; give them labels of their own",
            )
            if difference := _difference(log, same[0][1]):
                where = {key: row[key] for key in ("users", "ebn0_db", "antennas", "channel_uses")}
                rows.append({"curve": row["label"], "against": label} | where | difference)
    return rows


def _alike(first: Row, second: Row, columns: Sequence[str]) -> bool:
    return all(first[column] == second[column] for column in columns)


def _difference(own: PointLog, other: PointLog) -> Row:
    first, second = own.by_frame(*_METRICS), other.by_frame(*_METRICS)
    shared = sorted(first.keys() & second.keys())
    if not shared:
        return {}
    row: dict[str, Any] = {"frames": len(shared)}
    for place, metric in enumerate(_METRICS):
        rates = [[each[index][place] for index in shared] for each in (first, second)]
        difference = paired_difference(*rates)
        row |= estimate_columns(f"{metric}_difference", difference)
    # These are of the last metric, which counts every error.
    signs = [a - b for a, b in zip(*rates, strict=True)]
    row["frames_better"] = sum(sign < -1e-12 for sign in signs)
    row["frames_worse"] = sum(sign > 1e-12 for sign in signs)
    return row | {"verdict": _verdict(difference)}


def _verdict(difference: Estimate) -> str:
    if difference.high < 0:
        return "better"
    return "worse" if difference.low > 0 else "no difference shown"
