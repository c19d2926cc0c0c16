"""The settings of a training run: the `train.*` keys."""

from dataclasses import dataclass

from diffura.errors import require_choice, require_int, require_real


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

    def __post_init__(self) -> None:
        for name in ("steps", "frames", "validate_every", "validation_frames", "devices", "nodes"):
            require_int(f"train.{name}", getattr(self, name))
        for name in ("learning_rate", "clip"):
            require_real(f"train.{name}", getattr(self, name), 0, open_=True)
        require_real("train.save_seconds", self.save_seconds, 0)
        require_choice("train.keep", self.keep, ("best", "last"))
        if self.max_seconds is not None:
            require_real("train.max_seconds", self.max_seconds, 0, open_=True)
