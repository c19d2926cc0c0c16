"""The result of an analysis: rows of numbers, and how to draw them."""

from dataclasses import dataclass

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
