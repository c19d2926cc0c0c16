"""The `diffura` command. It loads torch only once a task runs."""

import os
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from diffura import __version__
from diffura.configuration.composing import (
    BUILT_IN,
    CONFIG_ERRORS,
    Configs,
    compose,
    explain,
    options,
)
from diffura.configuration.parts import PART_KEYS, for_hydra, part_of
from diffura.configuration.trees import plain
from diffura.configuration.words import is_sweep, key_of
from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.flags import Command, read_command
from diffura.tasks import run_task

HELP_FLAGS, VERSION_FLAG = ("-h", "--help"), "--version"
EXAMPLES = {
    "scheme=skp": "decode 50 users of 100 bits in 30000 real channel uses",
    "scheme=tanner receiver.order=2 users=20,40,60": "error rate against load",
    "scheme=cw_gabor receiver=enhanced ebn0_db=2,3,4": "error rate against Eb/N0",
    "scheme=cw_gabor task=required_ebn0 users=2,3": "the Eb/N0 for a PUPE of 0.05",
    "scheme=skp task=train out=trained": "learn a short unroll",
    "weights=trained/weights.safetensors": "evaluate what was learned",
    "experiment=tanner_fig6 out=fig6": "a figure of a paper; the same command resumes it",
    "task=plot out=fig6": "draw stored results",
    "task=plot plot.stored=tanner_fig6": "draw a figure that ships, with no simulation",
}

_HELP = """diffura {version}: differentiable receivers for unsourced random access

Usage: {program} [key=value ...]

Examples:
{examples}

Choices:
{choices}

Common keys:
  users, ebn0_db    a number or a list; each scheme brings its paper's
  frames            frames a point; max_errors and max_seconds stop a point earlier
  seed              picks the frames
  weights           a file from task=train
  receiver.denoiser a module of your own, such as mine.Net; likewise receiver.front_end,
                    receiver.gain_prior, receiver.accept_test and loss
  input             the file of task=transmit or task=decode, or folders for task=plot to merge
  out               the output folder; by default a new one in outputs/
  workers           processes that decode; by default one a core

Flags:
  --cfg job           show every key and its value, and run nothing
  --multirun          run a sweep, such as seed=0,1,2
  --config-dir DIR    also look for configs in DIR
  --config-path DIR   look for configs in DIR first
  --config-name NAME  start from your NAME.yaml, which has "defaults: [config, _self_]"
  --version
"""


def help_text() -> str:
    """What `--help` prints."""
    program = "python train/run.py" if Path(sys.argv[0]).name == "run.py" else "diffura"
    examples = [f"  # {what}\n  {program} {words}" for words, what in EXAMPLES.items()]
    groups = {group: options(group) for group in ("scheme", "channel", "codebook", "code", "task")}
    groups["receiver"] = ["paper", "learned", "enhanced", "and each scheme's own baselines"]
    groups["experiment"] = options("experiment")
    choices = [
        textwrap.fill(
            ", ".join(names), 96, initial_indent=f"  {group:12}", subsequent_indent=" " * 14
        )
        for group, names in groups.items()
    ]
    return _HELP.format(
        version=__version__,
        program=program,
        examples="\n".join(examples),
        choices="\n".join(choices),
    )


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    shown: set[str] = set()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if not issubclass(category, DiffuraWarning):
                usual(message, category, *args, **kwargs)
            elif str(message) not in shown:
                shown.add(str(message))
                print(f"warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        yield


@contextmanager
def _one_line_errors(words: list[str], configs: Configs) -> Iterator[None]:
    try:
        yield
    except DiffuraError as error:
        _fail(str(error))
    except CONFIG_ERRORS as error:
        _fail(str(explain(error, words, configs)))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt as stop:
        out = next((word for word in words if key_of(word) == "out"), "the same out")
        said = ["interrupted", str(stop), f"the same command with {out} goes on from here"]
        _fail("; ".join(filter(None, said)), 130)


def _fail(message: str, status: int = 2) -> None:
    print(f"error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(status)


def _run_job(fixed_keys: set[str], brought: tuple[str, ...], given: list[str]) -> None:
    """One job of Hydra's. Tasks compose variations of it, so they take its words."""
    job = HydraConfig.get()
    folders = [
        source.path if source.schema == "file" else f"{source.schema}://{source.path}"
        for source in sorted(job.runtime.config_sources, key=lambda each: each.provider != "main")
        if source.provider not in ("hydra", "schema")
    ]
    configs = Configs(str(job.job.config_name), tuple(folders))
    typed: Any = OmegaConf.to_container(job.overrides.task)
    # A word that names another key follows it, but only Hydra knows the job and its time.
    of_job = {key_of(word) for word in typed if re.search(r"\$\{(hydra|now)\b", word)}
    words = [job.overrides.task[i] if key_of(w) in of_job else w for i, w in enumerate(typed)]
    words = [word for word in words if word not in brought]
    as_typed = {for_hydra(word): word for word in given}
    words = [as_typed.get(w, w.removeprefix("++")) if part_of(key_of(w)) else w for w in words]
    swept = [] if "out" in of_job else [word for word in words if key_of(word) not in fixed_keys]
    # In a sweep, Hydra names the job that failed before the error gets to `main`.
    errors = _one_line_errors(words, configs) if job.mode == RunMode.RUN else nullcontext()
    with errors, _one_line_warnings():
        run_task(words, configs, swept)


def _start_hydra(command: Command) -> None:
    words = [*command.brought, *command.words]
    fixed_keys = {key_of(word) for word in words if not is_sweep(word)}

    def job(_config: DictConfig) -> None:
        _run_job(fixed_keys, command.brought, command.words)

    sys.argv[1:] = [*map(for_hydra, words), *command.flags]
    hydra.main(command.configs.folders[0], command.configs.name, version_base="1.3")(job)()


def _is_beyond_hydra(command: Command) -> bool:
    config = compose([*command.brought, *command.words], command.configs)[0]
    keys = ("weights", "receiver.pretrained", *PART_KEYS)
    return any(OmegaConf.select(config, key) for key in keys)


def _show_with_weights(command: Command) -> None:
    """`--cfg job`, with the settings that Hydra does not know of."""
    from diffura.configuration import Setup  # loads torch

    config = Setup.from_words(command.words, command.configs).config
    section = config if command.shown in ("", "_global_") else plain(config, str(command.shown))
    require(isinstance(section, dict | DictConfig), f"--package {command.shown} is no section")
    print(OmegaConf.to_yaml(section), end="")


def main() -> None:
    """Run the command line. Bad input ends in one line on standard error, and exit status 2."""
    if {*HELP_FLAGS} & {*sys.argv[1:]}:
        print(help_text(), end="")
        return
    if VERSION_FLAG in sys.argv[1:]:
        print(f"diffura {__version__}")
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us
    with _one_line_errors([], BUILT_IN), _one_line_warnings():
        command = read_command(sys.argv[1:])
    with _one_line_errors([*command.brought, *command.words], command.configs):
        if command.shown is not None and _is_beyond_hydra(command):
            _show_with_weights(command)
        else:
            _start_hydra(command)
