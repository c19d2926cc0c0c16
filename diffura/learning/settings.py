"""The settings of a training run: the `train.*` keys."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from diffura.errors import require_choice, require_int, require_real

NETWORK_LEARNING_RATE = 0.005
#: The settings that may differ between a run and its resumption.
_RESUMABLE = ("steps", "max_seconds", "save_seconds", "validate_every", "logger", "callbacks")
#: The settings that are not recorded while they are unset, as in runs from before they existed.
_OPTIONAL = ("network_learning_rate", "optimizer", "scheduler", "logger", "callbacks")


@dataclass(frozen=True)
class TrainSettings:
    """See `conf/config.yaml` for the meaning of each."""

    parameters: str | list[str]
    tied: str | list[str]
    users: list[int]
    ebn0_db: list[float]
    steps: int
    frames: int
    learning_rate: float
    clip: float
    validate_every: int
    validation_frames: int
    max_seconds: float | None
    devices: int
    nodes: int
    seed: int
    keep: str = "best"
    save_seconds: float = 30
    network_learning_rate: float | None = None
    optimizer: Any = None
    scheduler: Any = None
    logger: Any = None
    callbacks: Any = ()

    def __post_init__(self) -> None:
        for name in ("steps", "frames", "validate_every", "validation_frames", "devices", "nodes"):
            require_int(f"train.{name}", getattr(self, name))
        for name in ("learning_rate", "clip"):
            require_real(f"train.{name}", getattr(self, name), 0, open_=True)
        require_real("train.save_seconds", self.save_seconds, 0)
        require_choice("train.keep", self.keep, ("best", "last"))
        if self.max_seconds is not None:
            require_real("train.max_seconds", self.max_seconds, 0, open_=True)
        require_real("train.network_learning_rate", self.network_rate, 0, open_=True)

    @property
    def network_rate(self) -> float:
        """The learning rate of ordinary parameters."""
        given = self.network_learning_rate
        return NETWORK_LEARNING_RATE if given is None else given

    def recorded(self) -> dict[str, Any]:
        """The settings as plain data."""
        given = {key: _as_data(value) for key, value in vars(self).items()}
        return {k: v for k, v in given.items() if k not in _OPTIONAL or v not in (None, [])}

    def fixed(self) -> dict[str, Any]:
        """What a resumed run must share with its checkpoint."""
        return {key: value for key, value in self.recorded().items() if key not in _RESUMABLE}


def _as_data(value: Any) -> Any:
    """A Python object is recorded by its name."""
    if isinstance(value, partial):
        return _as_data([value.func, value.args, value.keywords])
    if isinstance(value, dict):
        return {str(key): _as_data(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_as_data, value)]
    if isinstance(value, str | int | float | None):
        return value
    return (
        value.item() if hasattr(value, "item") else getattr(value, "__name__", type(value).__name__)
    )
