"""Nested dicts of tensors and plain values, as one safetensors file. Nothing is pickled."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from diffura.errors import DiffuraError, require, require_memory
from diffura.io.atomic import write_atomically

#: Version 2 adds complex tensors, as real pairs. A file without any is written as version 1.
VERSION = 2


class DamagedFileError(DiffuraError):
    """A file is cut short, or is of another kind."""


def write_tree(path: Path, tree: dict[str, Any]) -> None:
    """Store the tensors under their paths in the tree, and the rest as JSON in the header."""
    tensors: dict[str, Tensor] = {}
    version = 1

    def encode(node: Any, name: str) -> Any:
        nonlocal version
        if isinstance(node, Tensor) and node.is_complex():
            version = 2
            return {"__complex__": encode(torch.view_as_real(node.resolve_conj()), name)}
        if isinstance(node, Tensor):
            tensors[name] = node.detach().cpu().contiguous().clone()
            return {"__tensor__": name}
        if isinstance(node, dict):
            items = {key: encode(value, f"{name}/{key}".lstrip("/")) for key, value in node.items()}
            return items if all(isinstance(key, str) for key in items) else _as_pairs(items)
        if isinstance(node, list | tuple):
            return [encode(value, f"{name}/{index}") for index, value in enumerate(node)]
        node = node.item() if isinstance(node, np.generic) else node
        node = os.fspath(node) if isinstance(node, os.PathLike) else node
        require(
            isinstance(node, str | int | float | None),
            f"{name} is a {type(node).__name__}; a checkpoint holds only tensors, numbers, text, "
            "lists and dicts",
        )
        return node

    encoded = encode(tree, "")
    header = json.dumps({"version": version, "tree": encoded})
    write_atomically(path, safetensors.torch.save(tensors, {"diffura": header}))


def _as_pairs(items: dict[Any, Any]) -> dict[str, Any]:
    return {"__pairs__": list(items.items())}  # JSON would turn number keys into text


def read_tree(path: Path) -> dict[str, Any]:
    """The inverse of `write_tree`, with tuples as lists."""
    require(path.is_file(), f"{path}: no such file")
    require_memory(str(path), 2 * path.stat().st_size)
    try:
        with safe_open(path, framework="pt", device="cpu") as file:

            def decode(node: dict[str, Any]) -> Any:
                if "__tensor__" in node:
                    return file.get_tensor(node["__tensor__"]).clone()
                if "__complex__" in node:
                    return torch.view_as_complex(node["__complex__"])
                return dict(node["__pairs__"]) if "__pairs__" in node else node

            header = json.loads(file.metadata()["diffura"], object_hook=decode)
        version, tree = int(header["version"]), dict(header["tree"])
    except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise DamagedFileError(
            f"{path} is not a weights file or checkpoint of task=train, or is cut short"
        ) from error
    require(version <= VERSION, f"{path} has format version {version}; upgrade diffura to read it")
    return tree


def read_state_dict(path: Path) -> dict[str, Tensor] | None:
    """The tensors of a plain safetensors file, or None for a file of `write_tree`."""
    require(path.is_file(), f"{path}: no such file")
    require_memory(str(path), 2 * path.stat().st_size)
    try:
        with safe_open(path, framework="pt", device="cpu") as file:
            if "diffura" in (file.metadata() or {}):
                return None
            return {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise DamagedFileError(
            f"{path} is not a safetensors file, or is cut short; diffura unpickles nothing, so "
            "save with safetensors.torch.save_file(module.state_dict(), path)"
        ) from error
