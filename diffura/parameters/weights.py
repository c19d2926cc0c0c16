"""The weights file: a link's constants and the tensors of the user's modules, with their origin."""

import hashlib
import re
import warnings
from collections.abc import Container, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.io.tensors import read_tree, write_tree
from diffura.parameters.bounded import Learnable, current_name
from diffura.parameters.state import is_users, listing, load_tensors, plain_tensors

WEIGHTS = "weights.safetensors"  #: the file's name in the folder of a run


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
    """Constants in their own units, and ordinary parameters and buffers, by dotted name."""

    values: dict[str, Tensor]
    trained_for: TrainedFor

    @classmethod
    def of(cls, module: nn.Module, names: Iterable[str], trained_for: TrainedFor) -> Self:
        """A copy of these entries as `module` holds them now."""
        entries, values = _entries(module), {}
        for stored in names:
            name = stored if stored in entries else current_name(module, stored)
            entry = entries[name]
            value = entry.value() if isinstance(entry, Learnable) else entry
            values[name] = value.detach().resolve_conj().cpu().clone()
        return cls(values, trained_for)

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
            values = {str(name): value.detach() for name, value in tree["weights"].items()}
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
            digest.update(
                name.encode() + value.contiguous().flatten().view(torch.uint8).numpy().tobytes()
            )
        return digest.hexdigest()[:16]

    def apply(self, module: nn.Module, keep: Container[str] = ()) -> None:
        """Set the entries of `module` that the file names, but for those in `keep`."""
        self._require_modules(module)
        entries, plain = _entries(module), {}
        for stored, value in self.values.items():
            name = stored if stored in entries else current_name(module, stored)
            require(name in entries, f"the weights hold {name}, which this receiver does not have")
            if isinstance(part := entries[name], Learnable):
                _assign(part, name, value, name not in keep)
            elif name not in keep:
                plain[name] = value
        load_tensors(module, plain, "the weights")
        loaded = {id(entries[name]) for name in plain}
        left = [
            n for n, t in plain_tensors(module).items() if id(t) not in loaded and n not in keep
        ]
        if any(isinstance(entries[name], nn.Parameter) for name in plain) and left:
            message = f"the weights do not hold {listing(left, 5)}"
            warnings.warn(f"{message}, which stay as they were", DiffuraWarning, stacklevel=2)

    def _require_modules(self, link: nn.Module) -> None:
        """A link that was trained from Python has no config, so its file lists the user's parts."""
        modules = self.trained_for.training.get("modules")
        for part, kind in modules.items() if isinstance(modules, dict) else ():
            if part in getattr(getattr(link, "receiver", None), "parts", ()):
                present = getattr(link.receiver, part, None)
                kind = (
                    kind if re.fullmatch(r"(?!__main__)[\w.]{1,200}", str(kind)) else "module.Class"
                )
                require(
                    present is not None and any(map(is_users, present.modules())),
                    f"the weights were trained with a {part} of your own; give "
                    f"receiver.{part}={kind}, or in Python set link.receiver.{part}",
                )


def _entries(module: nn.Module) -> dict[str, Learnable | Tensor]:
    """All that a file may hold, under each of its names."""
    modules = module.named_modules(remove_duplicate=False)
    constants = {name: part for name, part in modules if isinstance(part, Learnable)}
    state = module.state_dict(keep_vars=True).items()
    return {**{n: t for n, t in state if n.removesuffix(".raw") not in constants}, **constants}


def _assign(part: Learnable, name: str, value: Tensor, wanted: bool) -> None:
    if part.per_step and value.ndim == part.raw.ndim and (value == value[:1]).all():
        value = value[:1].expand(len(part.raw), *value.shape[1:])  # tied: fits any depth
    require(
        value.shape == part.raw.shape,
        f"the weights hold {name} with shape {list(value.shape)}, but this "
        f"configuration needs {list(part.raw.shape)}; use the sizes it was trained for",
    )
    if wanted:
        part.assign(value, f"{name} in the weights")
        part.loaded = True
