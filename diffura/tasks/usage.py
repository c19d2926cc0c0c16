"""No task ignores a word: one that it does not use gets a warning, or is refused.

A task that is not listed here is taken to use every key but those of the other tasks.
"""

from collections.abc import Callable, Iterable

from omegaconf import OmegaConf

from diffura.configuration import Setup, build_link
from diffura.configuration.composing import LINK_GROUPS
from diffura.configuration.trees import dotted_keys
from diffura.configuration.words import key_of
from diffura.errors import DiffuraError
from diffura.evaluation.reporting import notice
from diffura.tasks.recordings import send_alike

_LINK = (*LINK_GROUPS, "weights", "traffic")
_POINT = (*_LINK, "users", "ebn0_db", "seed", "backend")
_RUNNING = ("workers", "batch_size", "device", "progress")
_BUDGET = ("frames", "max_errors", "max_seconds", "shard")
_ANY_PLOT = ("plot.references", "plot.stored", "plot.title")
_PLOT = ("plot.x", "plot.y", *_ANY_PLOT)
_ABLATE = [f"ablate.{key}" for key in ("grid", "groups", "tuning_frames", "depth_key", "depths")]
_OF_ONE_TASK = ("train", "loss", "ablate", "tune", "analyses", "levels", "input")
#: What holds for a whole run, so that a curve cannot set it.
_OF_A_RUN = ("task", "out", "workers", "plot", "curves")
#: A table would be read as being about these.
_MISREAD = ("receiver", "weights", "channel")
#: What a task does anyway, if it has no use for the key.
_TRUE_ANYWAY = {"workers": 1, "batch_size": 1, "progress": False, "device": "cpu"}


def _evaluate(setup: Setup) -> Iterable[str]:
    replays = setup.config.task.get("replay") is not None
    return (*_POINT, "curves") if replays else (*_POINT, *_RUNNING, *_BUDGET, *_PLOT, "curves")


def _train(setup: Setup) -> Iterable[str]:
    alone = setup.config.train.devices == setup.config.train.nodes == 1
    running = [key for key in _RUNNING if alone or key != "workers"]
    return (*_LINK, *running, "train", "loss", "seed", "backend")


def _transmit(setup: Setup) -> Iterable[str]:
    """The waveform is made for the channel, and the scheme checks that it suits it."""
    shaping = keys_that_shape_the_waveform(setup, ("receiver", "traffic"))
    return ("scheme", "channel", "codebook", "code", "weights", "users", "input", *shaping)


#: Task -> the keys and sections that it reads. `analyse` finds out as it runs.
_USES: dict[str, Callable[[Setup], Iterable[str]]] = {
    "evaluate": _evaluate,
    "required_ebn0": lambda _: (*_POINT, *_RUNNING, *_BUDGET, *_ANY_PLOT, "curves"),
    "train": _train,
    "ablate": lambda _: (*_POINT, *_RUNNING, *_BUDGET, *_ABLATE, "train", "loss"),
    "tune": lambda _: (*_POINT, *_RUNNING, "tune", "ablate.depth_key"),
    "trace": lambda _: (*_POINT, "frames", "max_seconds", "device", "progress"),
    "transmit": _transmit,
    "decode": lambda _: (*_LINK, "users", "ebn0_db", "backend", "device", "input", "levels"),
    "verify": lambda _: ("seed", "backend", "workers", "progress"),
    "plot": lambda _: (*_PLOT, "input"),
}


def task_name(setup: Setup) -> str:
    """The name of one of our tasks, or else the whole `_target_`."""
    target = str(setup.config.task._target_)
    return target.rpartition(".")[2] if target.startswith("diffura.") else target


def check_task(setup: Setup) -> None:
    """Warn of the words that the setup's task will not use."""
    name = task_name(setup)
    if name in _USES:
        warn_unused(setup, keys_under(setup, *_USES[name](setup)))
    elif name != "analyse":
        sections = {*map(str, setup.config), *map(key_of, setup.words)}
        warn_unused(setup, keys_under(setup, *sections) - keys_under(setup, *_OF_ONE_TASK))


def keys_under(setup: Setup, *sections: str) -> set[str]:
    """These keys, and all that the config, its words or its curves have inside them."""
    words = [*setup.words, *(word for own in _curves(setup).values() for word in own)]
    keys = [*dotted_keys(OmegaConf.to_container(setup.config)), *map(key_of, words)]
    return {key for key in keys if _inside(key, sections)}


def keys_that_shape_the_waveform(setup: Setup, sections: Iterable[str]) -> set[str]:
    """The keys of those words in these sections, if the encoder would differ without them."""
    words = [word for word in setup.words if _inside(key_of(word), sections)]
    try:
        alike = not words or send_alike(
            *(build_link(each, each.user_counts()[0]) for each in (setup, setup.without(*words)))
        )
    except (DiffuraError, TypeError):  # no link without them, or an encoder that needs senders
        alike = False
    return set() if alike else {*map(key_of, words)}


def unused(setup: Setup, used: set[str]) -> list[str]:
    """The words whose keys are not among `used`, nor make the value of one of those."""
    used = used | keys_under(setup, "task", "out", "experiment")
    while more := keys_under(setup, *(r for k in used for r in setup.references.get(k, ()))) - used:
        used |= more
    words = []
    for word in setup.words:
        key = key_of(word)
        # A config of the user's own may well hold the settings of several tasks.
        for_other_tasks = word in setup.layers.own and not _inside(key, _MISREAD)
        true_anyway = key in _TRUE_ANYWAY and setup.plain(key) == _TRUE_ANYWAY[key]
        if not (any(_inside(each, [key]) for each in used) or for_other_tasks or true_anyway):
            words.append(word)
    return words


def misread(setup: Setup, used: set[str]) -> list[str]:
    """The unused words that change the link, so that a result would seem to be about them."""

    def changes_link(word: str) -> bool:
        try:
            other = setup.without(word)
        except DiffuraError:
            return True
        return key_of(word) == "weights" or other.link_settings() != setup.link_settings()

    words = [word for word in unused(setup, used) if _inside(key_of(word), _MISREAD)]
    return [w for w in words if not w.endswith("weights=null") and changes_link(w)]


def warn_unused(setup: Setup, used: set[str]) -> None:
    """One warning for the words, of the command or of its curves, that the task does not use."""
    said = []
    for word in unused(setup, used):
        key = key_of(word)
        instead = [each for each in used if each.endswith(f".{key}") and not _inside(each, _LINK)]
        if not instead:
            said.append(word)
        elif any(setup.plain(each) != setup.plain(key) for each in instead):
            said.append(f"{word} (it reads {' and '.join(sorted(instead))})")
    curves = _curves(setup)
    if "curves" in used:
        said += _unused_in_curves(curves, used)
        _warn_of_replaced_words(setup, curves)
    elif curves and task_name(setup) != "plot" and not any("curves" in each for each in said):
        said.append("the curves")
    if said:
        notice(f"task={setup.choices['task']} does not use {', '.join(said)}")


def _unused_in_curves(curves: dict[str, list[str]], used: set[str]) -> list[str]:
    return [
        f"{word} of curve '{label}'"
        for label, words in curves.items()
        for word in dict.fromkeys(words)
        if key_of(word) not in used or _inside(key_of(word), _OF_A_RUN)
    ]


def _warn_of_replaced_words(setup: Setup, curves: dict[str, list[str]]) -> None:
    of_curves = {key_of(word) for words in curves.values() for word in words}
    words = [w for w in setup.words if key_of(w) in of_curves and _inside(key_of(w), _LINK)]
    if words:
        notice(f"{' '.join(words)} replaces what the curves set, but they keep their labels")


def _curves(setup: Setup) -> dict[str, list[str]]:
    """Label -> all its words. `Setup.curves` refuses what is of another form."""

    def words(entry: object) -> list[str]:
        return (
            [w for each in entry for w in words(each)] if isinstance(entry, list) else [str(entry)]
        )

    curves = setup.plain("curves")
    return {label: words(own) for label, own in curves.items()} if isinstance(curves, dict) else {}


def _inside(key: str, sections: Iterable[str]) -> bool:
    return any(key == section or key.startswith(f"{section}.") for section in sections)
