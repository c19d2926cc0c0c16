"""A torch device that computes on the CPU under a GPU's rules, and counts what a GPU would pay.

Its tensors do not mix with CPU tensors, give no NumPy arrays and take no CPU generator. It rests
on torch's experimental Python backends, and registering it lasts for the process.
"""

from contextlib import ExitStack
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

KIND = "standin"
#: Operations whose result, or its shape, the host must have before it goes on.
_WAITING = {
    "_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "unique_dim",
    "_unique2", "unique_consecutive", "bincount", "_linalg_check_errors",
}  # fmt: skip
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # these take CPU indices
_LAZY_KEYS = (torch._C.DispatchKey.Conjugate, torch._C.DispatchKey.Negative)


@cache
def _register() -> torch.device:
    _setup_privateuseone_for_python_backend(KIND)
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    return torch.device(KIND, 0)


class _Held(Tensor):
    """A tensor on the stand-in. `content` is the CPU tensor behind it."""

    content: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, content: Tensor) -> Any:
        layout = (content.shape, content.stride(), content.storage_offset())
        held = Tensor._make_wrapper_subclass(cls, *layout, dtype=content.dtype, device=_register())
        held.content = content
        return held

    def __repr__(self) -> str:  # type: ignore[override]
        return f"{self.content!r} on the stand-in"

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("a tensor on the stand-in has no NumPy view; copy it to the CPU")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _compute(func, args, kwargs or {})


def _lands_on_device(tensors: list[Tensor], kwargs: dict[str, Any]) -> bool:
    if kwargs.get("device") is None:
        return any(isinstance(tensor, _Held) for tensor in tensors)
    return torch.device(kwargs["device"]).type == KIND


def _compute(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    name = func.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    reads, lands = any(isinstance(t, _Held) for t in tensors), _lands_on_device(tensors, kwargs)
    if not reads and not lands:
        return func(*args, **kwargs)
    may_mix = name == "copy_" or (name in _INDEXING and isinstance(args[0], _Held))
    if reads and not may_mix and any(t.ndim and not isinstance(t, _Held) for t in tensors):
        raise RuntimeError(f"{name} got tensors on the stand-in and on the CPU")
    if lands and kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} got a CPU generator for a tensor on the stand-in")
    if StandIn.current is not None:
        masked = name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1])
        StandIn.current.operations += not func.is_view
        StandIn.current.waits += name in _WAITING or masked or not lands
    if name in ("_conj", "_neg_view"):  # a wrapper cannot carry a lazy bit
        result = args[0].content.conj_physical() if name == "_conj" else -args[0].content
    else:
        plain_args, plain_kwargs = tree_map_only(_Held, lambda t: t.content, (args, kwargs))
        if kwargs.get("device") is not None:
            plain_kwargs["device"] = torch.device("cpu")
        with ExitStack() as stack:
            for key in _LAZY_KEYS:
                stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
            result = func(*plain_args, **plain_kwargs)
    if func._schema.is_mutable and name.endswith("_"):
        return args[0] if args[0].shape == result.shape else _Held(result)
    return tree_map_only(Tensor, lambda t: _Held(t.resolve_conj()), result) if lands else result


class _Factories(TorchDispatchMode):
    """Sees the calls that make a tensor on the stand-in from none."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _compute(func, args, kwargs or {})


class _PythonValues(TorchFunctionMode):
    """Builds tensors of Python values on the CPU, since torch does so below the dispatcher."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        device = kwargs.get("device")
        if func in (torch.tensor, torch.as_tensor) and device and not torch.is_tensor(args[0]):
            return func(*args, **kwargs | {"device": "cpu"}).to(device)
        if func is Tensor.new_tensor:
            dtype = kwargs.get("dtype", args[0].dtype)
            return torch.tensor(args[1], dtype=dtype).to(args[0].device)
        if func in (Tensor.__getitem__, Tensor.__setitem__) and isinstance(args[0], _Held):
            tensor, index, *values = args
            index = tuple(map(_as_index, index if isinstance(index, tuple) else (index,)))
            values = [
                v if torch.is_tensor(v) else torch.tensor(v, dtype=tensor.dtype).to(tensor.device)
                for v in values
            ]
            args = (tensor, index, *values)
        return func(*args, **kwargs)


def _as_index(part: Any) -> Any:
    if isinstance(part, list | tuple | range):
        return torch.tensor(part, dtype=None if part else torch.long)
    return part


class StandIn:
    """Inside this context, `device` works. `operations` are launches; views are free."""

    current: "StandIn | None" = None

    def __init__(self) -> None:
        self.device = _register()
        self.operations = self.waits = 0
        self._modes = ExitStack()

    def __enter__(self) -> Self:
        StandIn.current = self
        self._modes.enter_context(_PythonValues())
        self._modes.enter_context(_Factories())
        return self

    def __exit__(self, *_: object) -> None:
        StandIn.current = None
        self._modes.close()
