"""Cutting a command's budgets, so that it ends in seconds."""

import re

from omegaconf import DictConfig, ListConfig

FEW_USERS = 4
MANY_USERS = 60
ABOUT = (
    "Budgets are cut: one frame, step or trial of each kind, the first Eb/N0, the first load and "
    "the first curve of an experiment, with one that it is paired with. The load is at most "
    f"{FEW_USERS} users in an experiment, a search, a training or an analysis, and where it was "
    f"above {MANY_USERS}."
)

_TRAINING = ["train.steps=1", "train.frames=1", "train.validation_frames=1"]
_BY_TASK = {
    "evaluate": [],
    "required_ebn0": ["task.step_db=4", "task.span_db=4"],
    "train": _TRAINING,
    "ablate": [*_TRAINING, "ablate.tuning_frames=1", "ablate.groups=null", "ablate.depths=[]"],
    "tune": ["tune.trials=2", "tune.frames=1"],
    "analyse": [],
}
#: The most that a key of an analysis may be. Of a list, the first entry is kept.
_OF_ANALYSES = {"frames": 1, "rows": 67, "generations": 1, "trials": 16, "steps": 2, "words": 8}
_LISTS = ("bases", "trials", "loads", "offsets_db")


def cuts(arguments: list[str], config: DictConfig) -> list[str]:
    """The words that go on top of a command, whose `--cfg job` gave `config`."""
    task = config.task._target_.rpartition(".")[2]
    if task not in _BY_TASK or config.task.get("replay") is not None:
        return []
    given = {argument.partition("=")[0] for argument in arguments}
    point = {key: _first(config[key]) for key in ("users", "ebn0_db")}
    if config.weights and not given & {"scheme", "experiment"}:  # the file brings the scheme
        point = {key: value for key, value in point.items() if key in given}
    if task != "evaluate" or "experiment" in given or point.get("users", 0) > MANY_USERS:
        point["users"] = min(point.get("users", FEW_USERS), FEW_USERS)
    words = ["workers=1", *_BY_TASK[task]]
    if task in ("train", "ablate"):
        words.append(f"train.users={point['users']}")
    if task != "train":
        words += [f"{key}={value}" for key, value in point.items()]
    if task not in ("train", "tune"):
        shards = re.search(r"\bshard=\d+/(\d+)", " ".join(arguments))
        words.append(f"frames={shards[1] if shards else 1}")
    if task == "ablate":
        words += [f"ablate.grid.{name}=[{_first(grid)}]" for name, grid in _grids(config)]
    if task == "tune":  # the time of one frame is mostly that of loading the kernels
        words += ["tune.seconds_a_frame=null", "tune.as_fast_as=null"]
    if task == "analyse":
        for name, keys in config.analyses.items():
            words += [f"analyses.{name}.{word}" for word in _smaller(keys or {})]
    return words


def cut_script(arguments: list[str]) -> list[str]:
    """The arguments of a script in `examples/`."""
    if arguments and arguments[0].endswith("gains_3gpp.py"):
        return [*arguments, "--realisations", "600"]
    if arguments and arguments[0].endswith("saved_db.py"):
        return [arguments[0], f"{arguments[1]} users={FEW_USERS}", *arguments[2:], "--frames", "2"]
    return [re.sub(r"^frames=\d+$", "frames=2", argument) for argument in arguments]


def keep_first_curve() -> None:
    """No word can drop a curve, so this reaches into the package."""
    from diffura.configuration import Setup

    curves = Setup.curves

    def first_and_its_rival(setup: Setup) -> list[Setup]:
        first, *others = curves(setup)
        against = setup.config.task.get("against")
        rivals = [each for each in others if (each.label == against) != (first.label == against)]
        return [first, *rivals[:1]]

    Setup.curves = first_and_its_rival


def _is_list(value: object) -> bool:
    return isinstance(value, ListConfig) and len(value) > 0


def _first(value: object) -> object:
    return value[0] if isinstance(value, ListConfig) else value


def _grids(config: DictConfig) -> list[tuple[str, object]]:
    grids = config.ablate.grid.items()
    return [(name, grid) for name, grid in grids if grid and name.isidentifier()]


def _smaller(keys: DictConfig) -> list[str]:
    words = [f"{key}=[{_first(keys[key])}]" for key in _LISTS if _is_list(keys.get(key))]
    numbers = {key: keys[key] for key in _OF_ANALYSES if isinstance(keys.get(key), int)}
    return words + [f"{key}={min(value, _OF_ANALYSES[key])}" for key, value in numbers.items()]
