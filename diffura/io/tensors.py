"""Nested dicts of tensors and plain values, as one safetensors file. Nothing is pickled."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from diffura.errors import DiffuraError, require, require_memory
from diffura.io.atomic import write_atomically

VERSION = 1


class DamagedFileError(DiffuraError):
    """A file is cut short, or is of another kind."""


def write_tree(path: Path, tree: dict[str, Any]) -> None:
    """Store the tensors under their paths in the tree, and the rest as JSON in the header."""
    tensors: dict[str, Tensor] = {}

    def encode(node: Any, name: str) -> Any:
        if isinstance(node, Tensor):
            tensors[name] = node.detach().cpu().contiguous().clone()
            return {"__tensor__": name}
        if isinstance(node, dict):
            items = {key: encode(value, f"{name}/{key}".lstrip("/")) for key, value in node.items()}
            return items if all(isinstance(key, str) for key in items) else _as_pairs(items)
        if isinstance(node, list | tuple):
            return [encode(value, f"{name}/{index}") for index, value in enumerate(node)]
        return node

    header = json.dumps({"version": VERSION, "tree": encode(tree, "")})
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
                return dict(node["__pairs__"]) if "__pairs__" in node else node

            header = json.loads(file.metadata()["diffura"], object_hook=decode)
        version, tree = int(header["version"]), dict(header["tree"])
    except (SafetensorError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise DamagedFileError(
            f"{path} is not a weights file or checkpoint of task=train, or is cut short"
        ) from error
    require(version <= VERSION, f"{path} has format version {version}; upgrade diffura to read it")
    return tree
