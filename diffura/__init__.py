"""Differentiable receivers for unsourced random access."""

import importlib
from typing import TYPE_CHECKING, Any

from diffura import moved
from diffura.errors import DiffuraError

if TYPE_CHECKING:
    from diffura.configuration.building import build
    from diffura.evaluation.tracing import trace
    from diffura.parameters.loading import load_weights
    from diffura.tasks import run, run_table
    from diffura.tasks.interactive import evaluate, train

__version__ = "0.2.0"
__all__ = [
    "DiffuraError", "__version__", "build", "evaluate", "load_weights", "run", "run_table", "trace",
    "train",
]  # fmt: skip

_SUBPACKAGES = (
    "analysis", "channels", "codebooks", "codes", "configuration", "conventions", "evaluation",
    "inference", "io", "iteration", "kernels", "learning", "parameters", "schemes",
)  # fmt: skip

moved.install()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `diffura --help` does not wait for torch."""
    if name == "build":
        return importlib.import_module("diffura.configuration.building").build
    if name in ("run", "run_table"):
        return getattr(importlib.import_module("diffura.tasks"), name)
    if name == "trace":
        return importlib.import_module("diffura.evaluation.tracing").trace
    if name in ("evaluate", "train"):
        return getattr(importlib.import_module("diffura.tasks.interactive"), name)
    if name == "load_weights":
        return importlib.import_module("diffura.parameters.loading").load_weights
    if name in _SUBPACKAGES:
        return importlib.import_module(f"diffura.{name}")
    raise AttributeError(f"module 'diffura' has no attribute {name!r}")
