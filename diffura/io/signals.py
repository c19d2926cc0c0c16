"""Received signals: any sample type and any unambiguous order of the axes."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.io.arrays import join_parts, read_array
from diffura.io.recordings import is_recording, read_recording
from diffura.io.sources import FilePath, locate

#: What an axis can run over, in the order that is taken when several fit.
AXES = ("frames", "uses", "antennas", "iq")


class _Sizes(NamedTuple):
    channel_uses: int
    antennas: int
    real: bool  #: whether the file holds real numbers, two to a sample


def read_signal(
    path: FilePath, channel_uses: int, antennas: int, axes: Sequence[str] | None = None
) -> np.ndarray:
    """A .npy, .npz, .mat or SigMF file -> complex128 [frames, channel_uses, antennas].

    `axes` names the file's axes that are longer than 1, from `AXES`. Without it their lengths
    decide. If there is no axis of frames, the frames follow each other along `uses`.
    """
    file, _ = locate(path)
    if is_recording(file):
        array = read_recording(file)
        channels = array.shape[1] if array.ndim > 1 else 1
        require(
            channels == antennas,
            f"{file} has {channels} channels, and channel.antennas is {antennas}",
        )
    else:
        array = read_array(path, usual_names=("y", "rx", "signal", "samples", "iq"))
    require(array.dtype.kind != "b", f"{file} holds true and false, not samples")
    held = f"{file} holds {array.dtype.name} {list(array.shape)}"
    array = array.squeeze()
    sizes = _Sizes(channel_uses, antennas, array.dtype.kind != "c")
    if sizes.real and array.ndim == 1 and len(array) % 2 == 0:  # I, Q, I, Q, ...
        array, axes = array.reshape(-1, 2), ("uses", "iq")
    order = _choose_order(held, array.shape, sizes, axes)
    missing = [name for name in AXES if name not in order]
    array = array.reshape(array.shape + (1,) * len(missing))
    array = array.transpose([[*order, *missing].index(name) for name in AXES])
    samples = join_parts(array[..., 0], array[..., 1]) if sizes.real else array[..., 0]
    return np.ascontiguousarray(samples, np.complex128).reshape(-1, channel_uses, antennas)


def _choose_order(
    held: str, shape: tuple[int, ...], sizes: _Sizes, axes: Sequence[str] | None
) -> tuple[str, ...]:
    orders = list(_orders_that_fit(shape, sizes))
    if not orders:
        parts = "; real numbers need an axis of 2 for I and Q" if sizes.real else ""
        raise DiffuraError(
            f"{held}, which is not a whole number of frames of {sizes.channel_uses} complex "
            f"samples with channel.antennas={sizes.antennas}{parts}"
        )
    choices = " or ".join(f"task.axes=[{','.join(order)}]" for order in orders)
    if axes is not None:
        fits = isinstance(axes, Sequence) and tuple(axes) in orders
        require(fits, f"{held}, which task.axes={axes} does not fit; use {choices}")
        return tuple(axes)
    if len(orders) > 1:
        ambiguous = f"{held}, which can be read in {len(orders)} ways"
        require(
            list(orders[0]) == sorted(orders[0], key=AXES.index), f"{ambiguous}: give {choices}"
        )
        warnings.warn(f"{ambiguous}; taking the first of {choices}", DiffuraWarning, stacklevel=3)
    return orders[0]


def _orders_that_fit(shape: tuple[int, ...], sizes: _Sizes) -> Iterator[tuple[str, ...]]:
    for order in itertools.permutations(AXES, len(shape)):
        length = dict.fromkeys(AXES, 1) | dict(zip(order, shape, strict=True))
        frames, rest = divmod(length["uses"], sizes.channel_uses)
        if (
            rest == 0
            and 1 in (frames, length["frames"])
            and length["antennas"] == sizes.antennas
            and length["iq"] == (2 if sizes.real else 1)
        ):
            yield order
