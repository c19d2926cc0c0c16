"""`task=plot`: draw a folder's results, after merging others into it, or the shipped ones."""

from dataclasses import replace
from pathlib import Path

from diffura.analysis.table import Table
from diffura.configuration import Setup
from diffura.errors import require
from diffura.evaluation import results
from diffura.evaluation.pictures import PlotSettings, plot_required, plot_results, plot_stored
from diffura.evaluation.reporting import keep, say, show
from diffura.evaluation.store import PointLog, merge
from diffura.evaluation.tables import write_csv
from diffura.evaluation.underlay import Selection
from diffura.tasks.points import listed, plot_settings

_ROWS_PRINTED = 40


def plot(setup: Setup) -> None:
    """Merge the `input` folders into `out`, then rewrite its tables and plots.

    If `out` has no results, the figures in `plot.stored` are drawn alone.
    """
    settings, out = plot_settings(setup), setup.out
    for source in listed(setup.plain("input")):
        folder = Path(str(source)).expanduser()
        merge(folder.parent if folder.is_file() else folder, out)
    rows = results.write_results(out)
    if settings.stored and not rows:
        _plot_alone(out, settings if setup.given("plot.y") else replace(settings, y=()))
        return
    require(
        rows,
        f"{out} holds no stored results; give out=FOLDER or input=[FOLDER,FOLDER], "
        "or plot.stored=EXPERIMENT for a shipped figure",
    )
    settings.require_stored("evaluate", "required_ebn0")
    results.print_results(rows)
    say(f"\nResults: {out / 'results.csv'}")
    rows = [row | PointLog(out / "counts" / str(row["key"])).link_keys() for row in rows]
    say(f"Plot:    {plot_results(out / 'results', rows, settings)}")
    if required := results.write_required(out):
        keep("required_ebn0", Table("", required), main=False)
        say(f"Plot:    {plot_required(out / 'required_ebn0', required, settings)}")


def _plot_alone(out: Path, settings: PlotSettings) -> None:
    """Those with the task and the axis of the first lie under it; others get their own plots."""
    plots: dict[object, list[Selection]] = {}
    for selection in settings.stored or ():
        figure = selection.figure
        goals = {(row["metric"], row["target"]) for row in figure.crossings}
        axes = figure.experiment if figure.analyses else (figure.plot["x"], *goals)
        plots.setdefault(axes, []).append(selection)
    for selections in plots.values():
        labels: dict[str, list[str]] = {}
        for each in selections:
            labels.setdefault(each.figure.experiment, []).extend(each.labels)
        figures = {each.figure.experiment: each.figure for each in selections}
        first, *others = (Selection(figures[name], tuple(own)) for name, own in labels.items())
        stem = out / first.figure.experiment
        picture = plot_stored(stem, first, replace(settings, stored=tuple(others)))
        for selection in (first, *others):
            _write_tables(out, selection)
        say(f"Plot:  {picture}")


def _write_tables(out: Path, selection: Selection) -> None:
    figure = selection.figure
    tables = [table for _, table in figure.tables()] if figure.analyses else []
    for table in tables:
        keep(figure.experiment, table)
        show(table, _ROWS_PRINTED)
    if rows := selection.crossings() or selection.points():
        (results.print_required if figure.crossings else results.print_results)(rows)
        tables.append(Table("", rows))
    if paired := [row for row in figure.paired if row["curve"] in selection.labels]:
        results.print_paired(paired)
        tables.append(Table("", paired))
    for number, table in enumerate(tables, 1):
        path = out / (figure.experiment + f"_{number}" * (len(tables) > 1) + ".csv")
        write_csv(path, table.rows)
        say(f"Table: {path}")
