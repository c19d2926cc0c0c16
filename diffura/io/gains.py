"""Channel gains as people store them, brought to complex [realisations, antennas]."""

import warnings
from collections.abc import Sequence

import numpy as np

from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.io.arrays import read_revised
from diffura.io.raw import join_parts

#: What an axis can run over. Several may hold realisations, and paths are summed.
AXES = ("realisations", "antennas", "paths", "iq")
_ROWS, _ANTENNAS, _PATHS, _IQ = AXES
_USUAL_NAMES = ("gains", "h", "channel", "channels", "csi")
#: A matrix with this many times more columns than rows is taken to be transposed.
_CLEARLY_WIDE = 4


def read_gains(
    path: str, antennas: int | None = None, axes: Sequence[str] | None = None
) -> tuple[np.ndarray, int]:
    """The gains, and 1 if release 0.2.0 read them otherwise.

    `axes` names the axes that are longer than 1. Without it their lengths decide, and in a doubt
    the number of `antennas` that the user asked for.
    """
    stored, revision = read_revised(path, _USUAL_NAMES)
    held, real = f"{path} holds shape {list(stored.shape)}", stored.dtype.kind != "c"
    array = stored.squeeze()
    if axes is None:
        shape = list(stored.shape)
        iq = _iq_axis(held, shape) if real else len(shape)
        names = _guess(held, shape[:iq] + shape[iq + 1 :], antennas)
        names[iq:iq] = [_IQ] * real
        names = [name for name, length in zip(names, shape, strict=True) if length > 1]
    else:
        names = _checked(held, axes, array.shape, real)
    as_before = not real and names in ([_ROWS], [_ROWS, _ANTENNAS])
    if real:
        array = _joined(path, np.moveaxis(array, names.index(_IQ), 0))
        names.remove(_IQ)
    array = array.sum(tuple(axis for axis, name in enumerate(names) if name == _PATHS))
    names = [name for name in names if name != _PATHS]
    array = (
        np.moveaxis(array, names.index(_ANTENNAS), -1) if _ANTENNAS in names else array[..., None]
    )
    return array.reshape(-1, array.shape[-1]), revision if as_before else 1


def _checked(held: str, axes: Sequence[str], shape: tuple[int, ...], real: bool) -> list[str]:
    names = list(axes) if isinstance(axes, Sequence) else [""]
    require(
        all(name in AXES for name in names) and names.count(_ANTENNAS) <= 1,
        f"channel.axes must be a list of {', '.join(AXES)}, with antennas at most once, not {axes}",
    )
    require(
        len(names) == len(shape),
        f"{held}, so channel.axes must name its {len(shape)} axes that are longer than 1",
    )
    require(
        [length for name, length in zip(names, shape, strict=True) if name == _IQ] == [2] * real,
        f"{held}; channel.axes names one axis of 2 as iq for real numbers, and none for complex",
    )
    return names


def _iq_axis(held: str, shape: list[int]) -> int:
    require(
        2 in shape,
        f"{held} of real numbers, and gains are complex; save them so, or with the real and the "
        "imaginary part on a last axis of 2, or in columns headed such as I1,Q1,I2,Q2",
    )
    return len(shape) - 1 - shape[::-1].index(2)


def _joined(path: str, parts: np.ndarray) -> np.ndarray:
    gains = join_parts(parts[0], parts[1])
    require(
        parts.dtype.kind != "b" and gains.real.min() < 0 < gains.real.max(),
        f"{path} holds magnitudes or levels, it seems, since what would be the real parts all "
        "have one sign; save the gains as complex numbers",
    )
    return gains


def _guess(held: str, shape: list[int], antennas: int | None) -> list[str]:
    """A name for each axis of a complex array."""
    if len(shape) in (6, 7) and (names := _as_in_sionna(held, shape)):
        return names
    names, long = [_ROWS] * len(shape), [axis for axis, length in enumerate(shape) if length > 1]
    if len(long) > 2:
        example = ",".join([_ROWS, _ANTENNAS] + [_ROWS] * (len(long) - 2))
        raise DiffuraError(
            f"{held}, not [realisations, antennas]; name its axes that are longer than 1, as in "
            f"channel.axes=[{example}], with iq for real and imaginary parts"
        )
    if len(long) == 2:
        transposed = _is_transposed(held, shape[long[0]], shape[long[1]], antennas)
        names[long[0 if transposed else 1]] = _ANTENNAS
    return names


def _is_transposed(held: str, rows: int, columns: int, antennas: int | None) -> bool:
    if columns < rows or antennas == columns:
        return False
    if antennas == rows or columns >= _CLEARLY_WIDE * rows:
        return True
    message = (
        f"{held}, which is read as {rows} realisations at {columns} antennas; say which it is with "
        "channel.axes=[realisations,antennas] or channel.axes=[antennas,realisations]"
    )
    warnings.warn(message, DiffuraWarning, stacklevel=2)
    return False


def _as_in_sionna(held: str, shape: list[int]) -> list[str] | None:
    """[batch,] receivers, their antennas, transmitters, their antennas, and two more axes.

    The side with several antennas is the base station, so a downlink serves too.
    """
    receivers, at_receiver, _, at_transmitter, *last = shape[-6:]
    names = [_ROWS] * len(shape)
    names[-5 if at_receiver >= at_transmitter else -3] = _ANTENNAS
    plain = sum(length > 1 for length in shape) <= 2
    if last == [1, 1] and min(at_receiver, at_transmitter) == 1:
        return names if max(at_receiver, at_transmitter) > 1 or receivers == 1 else None
    if plain and at_receiver == 1:
        return None
    names[-2] = _PATHS
    example = ",".join(name for name, length in zip(names, shape, strict=True) if length > 1)
    raise DiffuraError(
        f"{held}, which in Sionna's order has several paths, times, subcarriers or antennas for a "
        f"user; save one of each, or name the axes longer than 1, as in channel.axes=[{example}]"
    )
