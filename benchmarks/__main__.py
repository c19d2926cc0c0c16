"""`python -m benchmarks [topic ...]`: every topic, or the named ones."""

import argparse
import importlib
import pkgutil
import platform

import torch

import benchmarks
from benchmarks.timing import Comparison
from diffura.analysis.table import Row, Table
from diffura.evaluation.tables import print_table
from diffura.evaluation.workers import one_thread
from diffura.kernels import flush_denormals

_SUPPORT = ("__main__", "choosing", "links", "shipped", "standin_device", "timing")


def _row(comparison: Comparison) -> Row:
    return {
        "what": comparison.what,
        "reference": comparison.reference,
        "reference ms": 1e3 * comparison.reference_seconds,
        "tuned ms": 1e3 * comparison.tuned_seconds,
        "reference / tuned": comparison.reference_seconds / comparison.tuned_seconds,
        "first call s": comparison.first_call_seconds,
    }


def main() -> None:
    """Run each topic's `measure` on one thread, and print what it returns."""
    modules = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    known = [name for name in modules if name not in _SUPPORT]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=benchmarks.__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(known)}")
    topics = parser.parse_args().topics or known
    if unknown := sorted({*topics} - {*known}):
        parser.error(f"there is no topic {unknown[0]}; choose from {', '.join(known)}")
    vectors = torch.backends.cpu.get_cpu_capability()
    print(f"{platform.machine()}, {vectors}, torch {torch.__version__}")
    disagreements = 0
    for topic in topics:
        try:
            with one_thread(), flush_denormals():
                results = importlib.import_module(f"benchmarks.{topic}").measure()
        except ModuleNotFoundError as error:
            print(f"\n{topic}: skipped, since {error.name} is not installed; see `make benchmark`")
            continue
        if comparisons := [_row(result) for result in results if isinstance(result, Comparison)]:
            print_table(
                Table(
                    f"{topic}: one thread each; the first call loads or compiles the kernels",
                    comparisons,
                )
            )
        for table in results:
            if isinstance(table, Table):
                print_table(table)
                disagreements += sum(row.get("agrees") == "NO" for row in table.rows)
    if disagreements:
        parser.exit(1, f"error: {disagreements} rows above do not agree\n")


if __name__ == "__main__":
    main()
