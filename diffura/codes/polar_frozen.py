"""A polar code's frozen inputs, from the forms in which people hold them."""

import warnings
from collections.abc import Set as AbstractSet
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from diffura.codes.polar_5g import RELIABILITY_ORDER
from diffura.errors import DiffuraError, DiffuraWarning, require

Frozen = ArrayLike | AbstractSet[int]
Mask = NDArray[np.bool_]


def frozen_mask(given: Frozen, length: int, count: int) -> Mask:
    """Which of the `length` inputs are among the `count` frozen ones.

    `given` lists them, or is a mask, or a reliability order of at least `length` inputs, or "5g".
    Input 0 is the worst of every polar code, which tells which way round a mask or an order is.
    """
    need = f"frozen must give {count} different inputs from 0 to {length - 1}"
    if isinstance(given, str):
        require(given.lower() == "5g", f"{need}, or be 5g, not {given!r}")
        most = len(RELIABILITY_ORDER)
        require(length <= most, f"frozen=5g holds for lengths up to {most}, not {length}")
        given = RELIABILITY_ORDER
    values = _whole_numbers(given, need)
    if len(values) == length and np.isin(values, (0, 1)).all():
        return _from_mask(values == 1, count, need)
    repeated = len(values) - len(np.unique(values))
    require(not repeated, f"{need}, but {repeated} of its {len(values)} entries are repeats")
    if len(values) >= length:
        return _from_order(values, length, count, need)
    return _from_list(values, length, count, need)


def _whole_numbers(given: Any, need: str) -> NDArray[np.int64]:
    given = given.detach().cpu() if isinstance(given, Tensor) else given
    try:
        array = np.asarray(list(given) if isinstance(given, AbstractSet) else given)
    except ValueError as error:
        raise DiffuraError(f"{need}, but its rows differ in length") from error
    require(array.dtype.kind in "biuf", f"{need}, but it holds other things than numbers")
    require(array.squeeze().ndim <= 1, f"{need}, but it is a table of shape {list(array.shape)}")
    values = array.ravel().astype(float)
    require(
        ((values == values.round()) & (abs(values) < 2**53)).all(),
        f"{need}, but it holds other than whole numbers; for reliabilities, give their argsort",
    )
    return values.astype(np.int64)


def _from_mask(marked: Mask, count: int, need: str) -> Mask:
    readings = [mask for mask in (marked, ~marked) if mask.sum() == count]
    require(readings, f"{need}, but its mask marks {marked.sum()} of the {len(marked)}")
    return _doubted(max(readings, key=lambda mask: bool(mask[0])))


def _from_order(order: NDArray[np.int64], length: int, count: int, need: str) -> Mask:
    require(
        order.min() in (0, 1) and order.max() - order.min() == len(order) - 1,
        f"{need}, but it has {len(order)} entries from {order.min()} to {order.max()}, "
        "which are not a reliability order of all inputs either",
    )
    order = order - order.min()
    order = order[order < length]
    order = order if order.argmin() < order.argmax() else order[::-1]
    return _doubted(np.isin(np.arange(length), order[:count]))


def _from_list(listed: NDArray[np.int64], length: int, count: int, need: str) -> Mask:
    from_0, from_1 = (np.isin(np.arange(length) + first, listed) for first in (0, 1))
    if len(listed) == from_0.sum() == count and (count == 0 or from_0[0]):
        return from_0
    if len(listed) == from_1.sum() == count and _is_plausible(from_1):
        _warn("frozen leaves out input 0, so it is read as counted from 1")
        return from_1
    unfrozen = [~mask for mask in (from_0, from_1) if len(listed) == mask.sum() == length - count]
    require(
        not any(map(_is_plausible, unfrozen)),
        f"{need}, but it lists the {len(listed)} inputs that are not frozen; give the others",
    )
    require(
        len(listed) == count,
        f"{need}, all but one for each bit of the message and the CRC, not {len(listed)}",
    )
    require(from_0.sum() == count, f"{need}, but it runs from {listed.min()} to {listed.max()}")
    return _doubted(from_0)


def _is_plausible(frozen: Mask) -> bool:
    """Whether nearly all inputs that are surely worse than a frozen one are frozen too.

    Clearing a bit of an input's number gives such an input.
    """
    inputs = np.flatnonzero(frozen)[:, None]
    worse = inputs & ~(1 << np.arange(len(frozen).bit_length()))
    return bool(frozen[0] and (~frozen[worse]).any(1).mean() <= 0.05)


def _doubted(frozen: Mask) -> Mask:
    if frozen.any() and not frozen[0]:
        _warn("frozen leaves input 0, the least reliable one, to carry a message bit")
    return frozen


def _warn(message: str) -> None:
    warnings.warn(message, DiffuraWarning, stacklevel=5)
