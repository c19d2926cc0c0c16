"""Loading a file into a link or a module that is already built."""

from dataclasses import replace
from pathlib import Path

from torch import Tensor, nn

from diffura.errors import require
from diffura.io.tensors import read_state_dict
from diffura.parameters.fallback import set_fallback
from diffura.parameters.state import listing, load_tensors
from diffura.parameters.weights import WEIGHTS, Weights


def load_weights(module: nn.Module, path: str | Path) -> None:
    """Load a weights file or a run's folder into a link, or a plain `state_dict` into any module.

    Either is a safetensors file, so nothing is unpickled.
    """
    require(isinstance(module, nn.Module), f"load_weights needs a link or a module, not {module!r}")
    path = Path(path).expanduser()
    path = path / WEIGHTS if path.is_dir() else path
    if (values := read_state_dict(path)) is not None:
        _load_state_dict(module, values, path)
        return
    require(hasattr(module, "receiver"), f"{path} holds the weights of a link; give the link")
    weights = Weights.load(path)
    if not isinstance(module.objective, nn.Module):  # what a loss has learned is of no use then
        values = {n: v for n, v in weights.values.items() if not n.startswith("objective.")}
        weights = replace(weights, values=values)
    weights.apply(module)
    set_fallback(module.get_submodule("receiver"), None)  # the weights are now the user's own


def _load_state_dict(module: nn.Module, values: dict[str, Tensor], path: Path) -> None:
    present = module.state_dict(keep_vars=True)
    loaded = {id(present[name]) for name in values if name in present}  # tied ones are saved once
    missing = [name for name, value in present.items() if id(value) not in loaded]
    require(
        not missing,
        f"{path} lacks {listing(missing)} of {type(module).__name__}; "
        f"it holds {listing(values) or 'nothing'}",
    )
    load_tensors(module, values, str(path))
