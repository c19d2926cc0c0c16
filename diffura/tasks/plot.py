"""`task=plot`: draw stored results, after merging other folders into `out`."""

from pathlib import Path

from diffura.analysis.table import Table
from diffura.configuration import Setup
from diffura.errors import require
from diffura.evaluation import results
from diffura.evaluation.reporting import keep, say
from diffura.evaluation.store import merge
from diffura.tasks.points import plot_settings


def plot(setup: Setup) -> None:
    """Merge the `input` folders into `out`, then rewrite its tables and plots."""
    x, ys, references = plot_settings(setup)
    sources = setup.plain("input") or []
    for source in sources if isinstance(sources, list) else [sources]:
        folder = Path(str(source)).expanduser()
        merge(folder.parent if folder.is_file() else folder, setup.out)
    rows = results.write_results(setup.out)
    require(rows, f"{setup.out} holds no stored results; give out=FOLDER or input=[FOLDER,FOLDER]")
    results.print_results(rows)
    say(f"\nResults: {setup.out / 'results.csv'}")
    say(f"Plot:    {results.plot_results(setup.out, rows, x, ys, references)}")
    if required := results.write_required(setup.out):
        keep("required_ebn0", Table("", required), main=False)
        say(f"Plot:    {results.plot_required(setup.out, required, references)}")
