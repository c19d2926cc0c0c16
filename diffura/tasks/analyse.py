"""`task=analyse`: the analyses that a scheme lists under `analyses`."""

import re
from pathlib import Path

from diffura.analysis import Table
from diffura.building import accepts, build_link, instantiate
from diffura.configuration import Setup
from diffura.errors import require, require_choice
from diffura.evaluation.plots import draw
from diffura.evaluation.tables import print_table, write_csv

ROWS_PRINTED = 40


def analyse(setup: Setup, only: list[str] | str | None = None) -> None:
    """Run the analyses named in `only`, or all; print, store and draw their tables."""
    for curve in setup.curves():
        analyses = {name: node for name, node in (curve.plain("analyses") or {}).items() if node}
        require(analyses, f"scheme={curve.choices['scheme']} has nothing for task=analyse")
        names = list(analyses) if only is None else only if isinstance(only, list) else [only]
        for name in [require_choice("task.only", name, analyses) for name in names]:
            function = instantiate(f"analyses.{name}", analyses[name])
            if accepts(function, "link"):
                result = function(link=build_link(curve, curve.user_counts()[0]))
            else:
                result = function()
            stem = re.sub(r"\W+", "_", f"{name} {curve.label}".strip())
            report(setup.out / stem, [result] if isinstance(result, Table) else result)


def report(stem: Path, tables: list[Table], printed: bool = True) -> None:
    """Print the tables, write each as CSV, and draw those that have axes in one figure."""
    for number, table in enumerate(tables, 1):
        path = stem.with_name(
            f"{stem.name}_{number}.csv" if len(tables) > 1 else f"{stem.name}.csv"
        )
        write_csv(path, table.rows)
        if printed:
            print_table(table, ROWS_PRINTED)
            print(f"Table: {path}")
    if panels := [table for table in tables if table.x and table.y]:
        print(f"Plot:  {draw(stem, panels)}")
