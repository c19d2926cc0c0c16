"""Run the commands and the Python blocks of the manual as a new user would.

Start it with the Python of an environment that has the wheel, as `make docs-check` does. Each page
is followed from top to bottom in an empty folder, which gets a copy of `examples/` if the page
names it.
"""

import argparse
import gc
import importlib
import importlib.util
import os
import pkgutil
import re
import resource
import shutil
import signal
import sys
import tempfile
import textwrap
import traceback
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import IO

import budgets
from omegaconf import DictConfig, OmegaConf
from pages import PAGES, ROOT, Step, name_of, steps, take, unquoted
from shell import Shell, forked, run_diffura, run_python

import diffura

#: What a command holds -> why it is not run.
SKIPPED = {
    r"submitit_slurm|\b(srun|sbatch) ": "needs a Slurm cluster",
    r"device=cuda": "needs a GPU",
    r"^(make|source) |-m (benchmarks|gallery|tests|pytest)": "needs a checkout",
    r"train/run\.py| diffura/": "needs a checkout",
    r"^pip |-m (venv|pip) ": "would change the environment",
    r"…|\.\.\.": "is a pattern, not a command",
}
if not importlib.util.find_spec("sionna"):
    SKIPPED[r"gains_3gpp"] = "needs Sionna"
_CUT = "cut to: "
_OUT_OF_TIME = 128 + signal.SIGXCPU


def config_of(arguments: list[str]) -> DictConfig:
    """What `--cfg job` shows for a command, or for a sweep without its swept words."""
    if {"--multirun", "-m"} & {*arguments}:
        arguments = [each for each in arguments if not re.match(r"--multirun|-m|[^[{]*,", each)]
    with tempfile.TemporaryFile("w+") as shown:

        def show() -> None:
            os.dup2(shown.fileno(), 1)
            run_diffura([*arguments, "--cfg", "job"])

        if status := forked(show):
            sys.exit(status)
        shown.seek(0)
        return OmegaConf.create(shown.read())


def start(program: str, options: argparse.Namespace, arguments: list[str]) -> None:
    if options.limit:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (options.limit, options.limit + 5))
    if program == "python":
        return run_python(arguments if options.full else budgets.cut_script(arguments))
    only_shows = {"-h", "--help", "--version", "--cfg", "--info"} & {*arguments}
    words = [] if options.full or only_shows else budgets.cuts(arguments, config_of(arguments))
    if words:
        print(_CUT, *words, file=sys.stderr)
        budgets.keep_first_curve()
    return run_diffura([*arguments, *words])


def reason_to_skip(step: Step) -> str | None:
    if step.kind not in ("shell", "shown"):
        return None
    reasons = (why for pattern, why in SKIPPED.items() if re.search(pattern, unquoted(step.text)))
    return next(reasons, "is shown as text" if step.kind == "shown" else None)


def attempt(step: Step, page: Path, shell: Shell, names: dict[str, object], log: IO[str]) -> str:
    if step.kind == "shell":
        return {0: "ok", _OUT_OF_TIME: "STOPPED"}.get(shell.run(step.text, log), "FAILED")
    with redirect_stdout(log), redirect_stderr(log):
        try:
            take(step, page, names)
        except Exception:
            traceback.print_exc()
            return "FAILED"
    return "ok"


def follow(page: Path, folder: Path, options: argparse.Namespace) -> None:
    """Take the page's steps in `folder`/work, and keep their outcomes and output in `folder`."""
    found, names = steps(page.read_text(encoding="utf-8")), {"__name__": "__main__"}
    (folder / "work").mkdir(parents=True)
    os.chdir(folder / "work")
    if any("examples/" in step.text for step in found):
        shutil.copytree(ROOT / "examples", "examples")
    programs = {name: partial(start, name, options) for name in ("diffura", "python")}
    shell = Shell(folder / "bin", programs)
    passed = folder.parent / "passed.txt"  # the commands that need no file and leave none behind
    for index, step in enumerate(found):
        began, log = sum(os.times()[:4]), folder / f"{index}_line_{step.line}.log"
        title = " ".join(step.text.replace("\\\n", " ").split(" #")[0].split())
        if reason := reason_to_skip(step):
            outcome, notes = "skipped", [reason]
        elif title in passed.read_text().splitlines():
            outcome, notes = "ok", ["ran above"]
        else:
            with log.open("a", buffering=1) as file:
                outcome = attempt(step, page, shell, names, file)
            lines = log.read_text().splitlines()
            notes = [line for line in lines if line.startswith("warning:")]
            notes = notes if outcome == "ok" else lines[-8:]
            if outcome == "ok" and re.fullmatch(r"diffura( (?!out=)\w+=\w+)+", title):
                passed.write_text(f"{passed.read_text()}{title}\n")
        if step.kind in ("python", "file"):
            title = f"({step.kind}) {textwrap.shorten(title, 60)}"
        title = textwrap.shorten(title, 150)
        print(f"{outcome:8}{sum(os.times()[:4]) - began:5.1f} s  {step.line:3}: {title}")
        print("".join(f"{'':22}{note}\n" for note in notes), end="", flush=True)
        with (folder.parent / "outcomes.txt").open("a") as outcomes:
            print(f"skipped, as it {reason}" if reason else outcome, file=outcomes)


def preload() -> None:
    """Do once what each command would spend seconds on."""
    for module in pkgutil.walk_packages(diffura.__path__, "diffura."):
        if module.name != "diffura.__main__":
            importlib.import_module(module.name)
    importlib.import_module("torch._dynamo")
    importlib.import_module("torch").set_num_threads(1)  # a fork has none of its parent's threads
    with tempfile.TemporaryDirectory() as out:  # Hydra's plugins, numba, galois and the fonts
        diffura.run_table("scheme=cw_gabor", "frames=1", "workers=1", f"out={out}")
    gc.freeze()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default the README and all docs")
    parser.add_argument("--full", action="store_true", help="cut no budget; this takes many hours")
    parser.add_argument("--limit", type=int, help="stop a command after so many CPU seconds")
    parser.add_argument(
        "--keep", type=Path, help="a new folder that keeps the files and the output"
    )
    options = parser.parse_args()
    pages = [page.resolve() for page in options.pages] or PAGES
    if unknown := [page for page in pages if page not in PAGES]:
        parser.error(f"{unknown[0]} is not a page of the manual")
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} exists already")
    if not Path(diffura.__file__).is_relative_to(sys.prefix):
        parser.error(f"diffura comes from {diffura.__file__}, not from an installed wheel")
    print(f"diffura {diffura.__version__} from {Path(diffura.__file__).parent}")
    print("No budget is cut." if options.full else textwrap.fill(budgets.ABOUT, 100))
    sys.path.remove(str(Path(__file__).resolve().parent))
    preload()
    with tempfile.TemporaryDirectory() as scratch:
        top = (options.keep or Path(scratch)).resolve()
        top.mkdir(parents=True, exist_ok=True)
        for name in ("passed.txt", "outcomes.txt"):
            (top / name).touch()
        broken = 0
        for page in dict.fromkeys(pages):
            print(f"\n{name_of(page)}")
            folder = top / name_of(page).removesuffix(".md").replace("/", "_")
            broken += forked(partial(follow, page, folder, options)) != 0
        outcomes = Counter((top / "outcomes.txt").read_text().splitlines())
    print("", *(f"{count:4} {outcome}" for outcome, count in outcomes.most_common()), sep="\n")
    sys.exit(1 if broken or outcomes["FAILED"] or outcomes["STOPPED"] else 0)


if __name__ == "__main__":
    main()
