"""Names for the curves that some rows of results make up."""

from collections import defaultdict
from collections.abc import Sequence

from diffura.analysis.table import Row


def named_curves(rows: list[Row], x: str, also: Sequence[str] = ()) -> tuple[str, list[Row]]:
    """A title with what the rows share, and the rows with a `curve` that names what they do not."""
    parts = {"scheme": "{}", "receiver": "{} receiver", "settings": "{}", "seed": "seed {}"}
    point = {"users": "{} users", "ebn0_db": "{:g} dB", "antennas": "{} antennas"}
    point = {column: point[column] for column in also if column != x}

    def varies(column: str, among: list[Row]) -> bool:
        return len({row.get(column) for row in among}) > 1

    def splits(column: str, among: list[Row]) -> bool:
        """Not if it changes with x at every point, as the Eb/N0 does along a published curve."""
        along = all(len({row.get(key) for row in among}) == len(among) for key in (x, column))
        return varies(column, among) and not (along and len(among) > 2)

    def words(row: Row, forms: dict[str, str]) -> list[str]:
        return [
            form.format(row[key]) for key, form in forms.items() if row.get(key) not in (None, "")
        ]

    forms = parts | point
    shared = {key: form for key, form in forms.items() if not varies(key, rows) and key != "seed"}
    revisions: dict[tuple[object, ...], set[object]] = defaultdict(set)
    for row in rows:
        revisions[_link_of(row)].add(row.get("revision") or "")
    named = []
    for row in rows:
        if label := row.get("label"):
            alike = [other for other in rows if other.get("label") == label]
            name = [str(label), *words(row, {k: f for k, f in point.items() if splits(k, alike)})]
        else:
            name = words(row, {key: form for key, form in forms.items() if varies(key, rows)})
        if len(revisions[_link_of(row)]) > 1:
            name.append(
                f"revised: {row['revision']}" if row.get("revision") else "as first released"
            )
        named.append({"curve": ", ".join(name)} | row)
    return ", ".join(words(rows[0], shared)), named


def _link_of(row: Row) -> tuple[object, ...]:
    """A row's curve, but for the revision of the code that decoded it."""
    label = row.get("label")
    return (label,) if label else tuple(row.get(key) for key in ("scheme", "receiver", "settings"))
