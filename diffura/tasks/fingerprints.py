"""Hashes of the code and the tensors of the user's own modules, for the keys of stored counts."""

import ast
import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from diffura.parameters import Learnable
from diffura.schemes import Link

_LIBRARIES = ("diffura", "torch", "builtins")


def is_own(kind: Any) -> bool:
    """Whether a class or a function is the user's."""
    return str(getattr(kind, "__module__", "builtins")).partition(".")[0] not in _LIBRARIES


def code_of(kind: Any) -> str:
    """A hash of the file that defines a class or a function, blind to comments and layout.

    In a notebook, or if the file is no longer what was imported, it is that of the code in memory.
    """
    codes = tuple(each.__code__ for each in _functions(kind))
    return _file_hash(kind, codes) or code_in_memory(kind)


def code_in_memory(kind: Any) -> str:
    """A hash of a class or a function, blind to the rest of its file."""
    return _hash(_in_memory(kind, [*_functions(kind)]))


@cache
def _file_hash(kind: Any, codes: tuple[CodeType, ...]) -> str | None:
    with suppress(OSError, TypeError, SyntaxError):
        path = inspect.getfile(kind)
        tree = ast.parse(Path(path).read_bytes())
        in_file = {*map(_meaning, _nested(compile(tree, path, "exec", dont_inherit=True)))}
        if all(_meaning(code) in in_file for code in codes if code.co_filename == path):
            return _hash(ast.unparse(tree))
    return None


def _functions(kind: Any) -> Iterator[FunctionType]:
    for member in vars(kind).values() if isinstance(kind, type) else [kind]:
        inner = member.fget if isinstance(member, property) else member
        if inspect.isroutine(inner) and isinstance(function := inspect.unwrap(inner), FunctionType):
            yield function


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _meaning(code: Any) -> str:
    """What a function does, without its place in a file."""
    if isinstance(code, CodeType):
        return repr((code.co_code, code.co_names, [*map(_meaning, code.co_consts)]))
    return repr(sorted(map(repr, code)) if isinstance(code, frozenset) else code)


def _in_memory(kind: Any, functions: list[FunctionType]) -> str:
    """The functions, with their defaults and the numbers and functions that they name."""
    values = [item for item in vars(kind).items() if not item[0].startswith("__")]
    meanings = []
    for function in functions:  # which grows
        meanings.append(_meaning(function.__code__))
        values += [("", each) for each in function.__defaults__ or ()]
        values += (function.__kwdefaults__ or {}).items()
        for name in (name for code in _nested(function.__code__) for name in code.co_names):
            values.append((name, value := function.__globals__.get(name)))
            if isinstance(value, type | FunctionType) and value.__module__ == function.__module__:
                functions += [each for each in _functions(value) if each not in functions]
    return repr((meanings, [item for item in values if _is_plain(item[1])]))


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | complex | str)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def decoding_modules(link: Link) -> list[nn.Module]:
    """The link's modules without its loss, on which no count depends."""
    below = (child.modules() for name, child in link.named_children() if name != "objective")
    return [link, *(module for modules in below for module in modules)]


def own_tensors(link: Link, parts: list[nn.Module]) -> list[Tensor]:
    """All that these parts hold, and the parameters and buffers of the user's other modules."""
    found = [tensor for part in parts for tensor in (*part.parameters(), *part.buffers())]
    others = [module for module in decoding_modules(link) if is_own(type(module))]
    for module in others:  # which grows
        if not isinstance(module, Learnable):
            found += [*module.parameters(recurse=False), *module.buffers(recurse=False)]
            children = (each for name, each in module.named_children() if name != "objective")
            others += [each for each in children if not _is_ours(each) and each not in others]
    return [tensor for tensor in found if not is_lazy(tensor) and tensor.numel()]


def _is_ours(module: nn.Module) -> bool:
    return type(module).__module__.startswith("diffura.")


def digest_of(tensors: list[Tensor]) -> str:
    """A hash of the tensors' shapes and values."""
    digest = hashlib.sha256()
    for tensor in tensors:
        flat = tensor.detach().cpu().to_dense().resolve_conj().flatten().contiguous()
        digest.update(f"{[*tensor.shape]}".encode() + flat.view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]
