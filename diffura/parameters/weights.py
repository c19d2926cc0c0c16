"""The weights file: a link's learnable constants, and what they were trained for."""

import hashlib
from collections.abc import Container, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from diffura.errors import DiffuraError, require
from diffura.io.tensors import read_tree, write_tree
from diffura.parameters.bounded import current_name, learnables


@dataclass(frozen=True)
class TrainedFor:
    """The configuration of a training run."""

    choices: dict[str, str | None]  #: config group -> the option that was chosen
    settings: dict[str, Any]  #: config group -> its keys and values
    users: list[int]
    ebn0_db: list[float]
    training: dict[str, Any]  #: the `train` keys and the seed


@dataclass(frozen=True)
class Weights:
    """Constants by dotted name, each in its own units."""

    values: dict[str, Tensor]
    trained_for: TrainedFor

    @classmethod
    def of(cls, module: nn.Module, names: Iterable[str], trained_for: TrainedFor) -> Self:
        """A copy of these constants as `module` holds them now."""
        parts = learnables(module)
        names = [name if name in parts else current_name(module, name) for name in names]
        return cls({name: parts[name].value().detach().cpu() for name in names}, trained_for)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a weights file, or the weights in a checkpoint."""
        tree = read_tree(Path(path))
        try:
            record = tree["trained_for"]
            trained_for = TrainedFor(
                choices=dict(record["choices"]),
                settings=dict(record["settings"]),
                users=[int(users) for users in record["users"]],
                ebn0_db=[float(ebn0_db) for ebn0_db in record["ebn0_db"]],
                training=dict(record["training"]),
            )
            values = {str(name): value.float() for name, value in tree["weights"].items()}
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise DiffuraError(f"{path} holds no weights, or is damaged") from error
        require(trained_for.users and trained_for.ebn0_db, f"{path} holds no weights")
        return cls(values, trained_for)

    def tree(self) -> dict[str, Any]:
        """The content of the file."""
        return {"weights": self.values, "trained_for": asdict(self.trained_for)}

    def save(self, path: str | Path) -> None:
        """Write the file."""
        write_tree(Path(path), self.tree())

    def digest(self) -> str:
        """A hash of the names and values."""
        digest = hashlib.sha256()
        for name, value in sorted(self.values.items()):
            digest.update(name.encode() + value.numpy().tobytes())
        return digest.hexdigest()[:16]

    def apply(self, module: nn.Module, keep: Container[str] = ()) -> None:
        """Set the constants of `module` that the file names, but for those in `keep`."""
        parts = learnables(module)
        for stored, value in self.values.items():
            name = stored if stored in parts else current_name(module, stored)
            require(name in parts, f"the weights hold {name}, which this receiver does not have")
            part = parts[name]
            if part.per_step and value.ndim == part.raw.ndim and (value == value[:1]).all():
                value = value[:1].expand(len(part.raw), *value.shape[1:])  # tied: fits any depth
            require(
                value.shape == part.raw.shape,
                f"the weights hold {name} with shape {list(value.shape)}, but this "
                f"configuration needs {list(part.raw.shape)}; use the sizes it was trained for",
            )
            if name not in keep:
                part.assign(value, f"{name} in the weights")
