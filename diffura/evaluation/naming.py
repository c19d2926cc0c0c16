"""Names for the curves that some rows of results make up."""

from collections import defaultdict
from collections.abc import Sequence

from diffura.analysis.table import Row

FELL_BACK = "fell_back"  #: in the `revision` of a point at which weights were set aside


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
    mixed = _links_of_mixed_revisions(rows)
    twofold = _curves_of_several_links(rows)
    named = []
    for row in rows:
        if label := row.get("label"):
            alike = [other for other in rows if other.get("label") == label]
            name = [str(label), *words(row, {k: f for k, f in point.items() if splits(k, alike)})]
        else:
            name = words(row, {key: form for key, form in forms.items() if varies(key, rows)})
        if _link_of(row) in mixed:
            name.append(
                f"revised: {row['revision']}" if row.get("revision") else "as first released"
            )
        if _described(row) in twofold:
            name.append(f"link {str(row.get('link_key'))[:4]}")
        named.append({"curve": ", ".join(name)} | row)
    return ", ".join(words(rows[0], shared)), named


def _links_of_mixed_revisions(rows: list[Row]) -> set[tuple[object, ...]]:
    """The curves with a row that lacks a revision of another.

    One with @N holds from N users on, and `FELL_BACK` holds for its own point alone.
    """

    def place(row: Row) -> tuple[object, ...]:
        return _link_of(row), row.get("users"), row.get("ebn0_db")

    fallen = {place(row) for row in rows if FELL_BACK in str(row.get("revision")).split()}
    parts: dict[tuple[object, ...], set[str]] = defaultdict(set)
    for row in rows:
        parts[_link_of(row)].update(str(row.get("revision") or "").split())
    return {
        _link_of(row)
        for row in rows
        for part in parts[_link_of(row)].difference(str(row.get("revision") or "").split())
        if "@" not in part or float(row["users"] or 0) >= int(part.rpartition("@")[2])
        if part != FELL_BACK or place(row) in fallen
    }


def _link_of(row: Row) -> tuple[object, ...]:
    """A row's curve, but for the revision of the code that decoded it."""
    label = row.get("label")
    return (label,) if label else tuple(row.get(key) for key in ("scheme", "receiver", "settings"))


def _curves_of_several_links(rows: list[Row]) -> set[tuple[object, ...]]:
    """Those with two rows for a point that read alike, as after a file's content was replaced."""
    links: dict[tuple[tuple[object, ...], object, object], set[object]] = defaultdict(set)
    for row in rows:
        links[_described(row), row.get("users"), row.get("ebn0_db")].add(row.get("link_key"))
    return {curve for (curve, *_), keys in links.items() if len(keys) > 1}


def _described(row: Row) -> tuple[object, ...]:
    return tuple(row.get(key) for key in ("label", "scheme", "receiver", "settings", "revision"))
