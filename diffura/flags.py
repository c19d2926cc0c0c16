"""Reading a command line: each of Hydra's flags is passed on, or refused in one line."""

import argparse
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from hydra.core.override_parser.overrides_parser import OverridesParser

from diffura.configuration.composing import Configs
from diffura.configuration.own_config import own_words
from diffura.configuration.words import MOST_VALUES, is_sweep, key_of, layered, mended, sweep_size
from diffura.errors import DiffuraError, DiffuraWarning, require, require_choice
from diffura.tasks import with_output_folder

_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_OF_SWEEPS = ("hydra/launcher", "hydra.launcher", "hydra/sweeper", "hydra.sweep")


@dataclass(frozen=True)
class Command:
    """What Hydra is started with."""

    words: list[str]
    flags: list[str]
    configs: Configs
    #: Words for the groups of a weights file, without which Hydra would not know its keys.
    brought: tuple[str, ...] = ()
    shown: str | None = None  #: the section that `--cfg job` prints; "" is all


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise DiffuraError(f"{message}; see --help")


def _parser() -> _Parser:
    """Hydra's own keeps only the last `--config-dir`, and takes no word after a flag."""
    parser = _Parser(add_help=False, usage="")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--config-dir", "-cd", action="append", default=[])
    parser.add_argument("--config-path", "-cp")
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--package", "-p")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--experimental-rerun")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
    action.add_argument("--info", "-i", nargs="?", const="all")
    for names in ("--run -r", "--multirun -m", "--shell-completion -sc", "--hydra-help"):
        action.add_argument(*names.split(), action="store_true")
    return parser


def read_command(arguments: Sequence[str]) -> Command:
    """Every job of a sweep and every DDP rank must get the same folder, so `out` is set here."""
    given = _parser().parse_intermixed_args(arguments)
    require(not given.experimental_rerun, "--experimental-rerun would unpickle; repeat the command")
    require(given.cfg or not (given.resolve or given.package), "--resolve and --package need --cfg")
    if "=" in (given.info or ""):  # a word, not a topic
        given.words, given.info = [given.info, *given.words], "all"
    if given.info:
        require_choice("--info", given.info, _TOPICS)
    passed = ("cfg", "package", "resolve", "info", "run", "multirun", "shell_completion")
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name in (*passed, "hydra_help")
        if (value := getattr(given, name))
    ]
    configs = Configs.at(given.config_dir, given.config_name, given.config_path)
    if given.shell_completion:
        return Command(given.words, flags, configs)
    sweep = given.multirun or "hydra.mode=MULTIRUN" in given.words
    words = list(layered(mended(word, sweep) for word in given.words))
    jobs = math.prod(map(sweep_size, words)) if sweep else 1
    require(jobs <= MOST_VALUES, f"the sweep has {jobs} jobs, and the most is {MOST_VALUES}")
    for word in [word for word in words if key_of(word) == "hydra.searchpath"]:
        more = OverridesParser.create().parse_override(word).value()
        require(isinstance(more, list), "hydra.searchpath must be a list of folders")
        configs = replace(configs, folders=(*configs.folders, *map(str, more)))  # type: ignore[arg-type]
        words.remove(word)
    if not (given.cfg or given.info or given.hydra_help):
        _warn_of_idle_words(words, sweep)
        words = with_output_folder(words, configs)
    shown = (given.package or "") if given.cfg == "job" else None
    brought = _groups_of_weights(words, configs)
    return Command([*words, *configs.search_word()], flags, configs, brought, shown)


def _groups_of_weights(words: list[str], configs: Configs) -> tuple[str, ...]:
    if "weights" not in map(key_of, words):
        return ()
    from diffura.configuration.adopting import named_weights, stored_groups  # these load torch

    single = [word for word in words if not is_sweep(word)]
    groups = stored_groups(named_weights(words), layered(own_words(configs, single), words))
    return tuple(word for word in groups if key_of(word) not in map(key_of, words))


def _warn_of_idle_words(words: list[str], sweep: bool) -> None:
    for word in words:
        if not sweep and key_of(word).startswith(_OF_SWEEPS):
            warnings.warn(f"{word} does nothing without --multirun", DiffuraWarning, stacklevel=2)
        elif key_of(word) == "hydra.run.dir" and "hydra.job.chdir=true" not in map(
            str.lower, words
        ):
            warnings.warn(
                f"{word} does not place the results; out= does", DiffuraWarning, stacklevel=2
            )
