"""The result of an analysis: rows of numbers, and how to draw them."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

Row = dict[str, float | int | str | None]


@dataclass(frozen=True)
class Table:
    """Rows with the same keys. With `x` and `y` it is also a plot, with a curve for each `group`.

    Columns `<y>_low` and `<y>_high`, if there, are drawn as the interval of a column in `y`.
    """

    title: str
    rows: list[Row]
    x: str | None = None
    y: tuple[str, ...] = ()
    group: str | None = None
    log_y: bool = False
    log_x: bool = False
    x_name: str = ""  #: the axis's name; by default the column's
    y_name: str = ""

    def plain(self) -> dict[str, Any]:
        """The table as JSON holds it, with the columns' names given once."""
        columns = list(dict.fromkeys(key for row in self.rows for key in row))
        cells = [[row.get(column) for column in columns] for row in self.rows]
        return asdict(replace(self, rows=[])) | {"columns": columns, "rows": cells}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """The inverse of `plain`."""
        rows = [dict(zip(plain["columns"], cells, strict=True)) for cells in plain["rows"]]
        others = {key: value for key, value in plain.items() if key not in ("columns", "rows", "y")}
        return cls(rows=rows, y=tuple(plain["y"]), **others)
