"""`task=analyse`: the analyses that a scheme lists under `analyses`."""

import re
from pathlib import Path

from diffura.analysis import Table
from diffura.building import accepts, build_link, instantiate
from diffura.configuration import Setup
from diffura.errors import require, require_choice
from diffura.evaluation.plots import draw
from diffura.evaluation.tables import print_table, write_csv
from diffura.schemes import Link

ROWS_PRINTED = 40


def analyse(setup: Setup, only: list[str] | str | None = None) -> None:
    """Run the analyses named in `only`, or all; print, store and draw their tables."""
    for curve in setup.curves():
        analyses = {name: node for name, node in (curve.plain("analyses") or {}).items() if node}
        require(analyses, f"scheme={curve.choices['scheme']} has nothing for task=analyse")
        names = list(analyses) if only is None else only if isinstance(only, list) else [only]
        for name in [require_choice("task.only", name, analyses) for name in names]:
            function = instantiate(f"analyses.{name}", analyses[name])
            build = _Builder(curve)
            offered = {"build": build, "given": curve.given}
            arguments = {name: value for name, value in offered.items() if accepts(function, name)}
            if accepts(function, "link"):
                arguments["link"] = build()
            result = function(**arguments)
            stem = re.sub(r"\W+", "_", f"{name} {curve.label}".strip())
            report(setup.out / stem, [result] if isinstance(result, Table) else result)


class _Builder:
    """An analysis's `build`: the configured link, with more words on top or for other users."""

    def __init__(self, setup: Setup) -> None:
        self.setups: dict[tuple[str, ...], Setup] = {(): setup}

    def __call__(self, *words: str, users: int | None = None) -> Link:
        if words not in self.setups:
            self.setups[words] = self.setups[()].with_words(*words)
        setup = self.setups[words]
        return build_link(setup, setup.user_counts()[0] if users is None else users)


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
