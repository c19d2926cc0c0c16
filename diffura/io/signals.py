"""Received signals: any sample type, any unambiguous order of the axes, and any range."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffura.errors import DiffuraWarning, require, require_int
from diffura.io.arrays import checked_numbers, load_array
from diffura.io.formats import has_header, identify
from diffura.io.raw import Capture, Span, join_parts, part_type, read_raw
from diffura.io.recordings import read_recording
from diffura.io.sigmf_files import is_recording
from diffura.io.sources import FilePath, locate

#: What an axis can run over, in the order that is taken when several fit.
AXES = ("frames", "uses", "antennas", "iq")
USUAL_NAMES = ("y", "rx", "signal", "samples", "iq")


class _Sizes(NamedTuple):
    channel_uses: int
    antennas: int
    span: Span
    real: bool = False  #: whether the file holds real numbers, two to a sample

    def fill_frames(self, table: np.ndarray) -> bool:
        """Whether a table holds whole frames."""
        return table.size % (self.channel_uses * self.antennas * (1 + np.isrealobj(table))) == 0


def read_signal(
    path: FilePath,
    channel_uses: int,
    antennas: int,
    axes: Sequence[str] | None = None,
    start: int = 0,
    samples: int | None = None,
    datatype: str | None = None,
) -> np.ndarray:
    """An array, text, SigMF or raw file -> complex128 [frames, channel_uses, antennas].

    `axes` names the file's axes that are longer than 1, from `AXES`. Without it their lengths
    decide. If there is no axis of frames, the frames follow each other along `uses`, from the
    sample `start` and for at most `samples`. `datatype`, such as ci16, is that of a raw file.
    """
    captures = read_captures(path, channel_uses, antennas, axes, start, samples, datatype)
    whole = [each.samples[: len(each.samples) // channel_uses * channel_uses] for each in captures]
    if spare := sum(len(each.samples) % channel_uses for each in captures):
        message = (
            f"{locate(path)[0]}: {spare} samples after the last whole frame of a capture are left "
            "out; start and samples pick the range"
        )
        warnings.warn(message, DiffuraWarning, stacklevel=2)
    return np.concatenate(whole).reshape(-1, channel_uses, antennas)


def read_captures(
    path: FilePath,
    channel_uses: int,
    antennas: int,
    axes: Sequence[str] | None = None,
    start: int = 0,
    samples: int | None = None,
    datatype: str | None = None,
) -> list[Capture]:
    """The unbroken runs of samples that `read_signal` cuts up. At least one holds a frame."""
    count = None if samples is None else require_int("task.samples", samples, channel_uses)
    span = Span(require_int("task.start", start, 0), count)
    file, name = locate(path)
    described = is_recording(file)
    if described or not _is_raw(file, datatype):
        require(datatype is None, f"task.datatype is for raw files, and {file} states its own type")
        if described:
            captures = read_recording(file, name, antennas, span, channel_uses)
        else:
            captures = _from_array(file, name, _Sizes(channel_uses, antennas, span), axes)
    else:
        require(name is None, f"{file} holds raw samples, and has no variable {name!r}")
        captures = [read_raw(file, antennas, span, datatype)]
        order = ["uses", "antennas"][: 1 + (antennas > 1)]
        require(axes in (None, order, tuple(order)), f"task.axes does not apply to the raw {file}")
    longest = max((len(each.samples) for each in captures), default=0)
    where = " in a row" * (len(captures) > 1) + f" from task.start={start} on" * (start > 0)
    require(
        longest >= channel_uses,
        f"{file} has {longest} samples{where} with channel.antennas={antennas}, "
        f"and a frame has {channel_uses}",
    )
    for each in captures:
        if len(each.samples):
            checked_numbers(file, each.samples)
    return captures


def _is_raw(file: Path, datatype: str | None) -> bool:
    """Whether the file has no header. Raw bytes that were declared so may look like anything."""
    if datatype is None and part_type(file.suffix[1:]) is None:
        return identify(file) is None
    return not has_header(file)


def _from_array(
    file: Path, name: str | None, sizes: _Sizes, axes: Sequence[str] | None
) -> list[Capture]:
    """A capture for each entry of the axis of frames, or one if there is no such axis."""
    array, _ = load_array(file, name, USUAL_NAMES, signal=True, fits=sizes.fill_frames)
    if array.dtype.kind not in "fc" or array.size == 0 or sizes.span == Span():
        checked_numbers(file, array)  # or else only within the range
    require(array.dtype.kind != "b", f"{file} holds true and false, not samples")
    held = f"{file} holds {array.dtype.name} {list(array.shape)}"
    array = array.squeeze()
    sizes = sizes._replace(real=array.dtype.kind != "c")
    if sizes.real and array.ndim == 1 and len(array) % 2 == 0:  # I, Q, I, Q, ...
        array, axes = array.reshape(-1, 2), ("uses", "iq")
    order = _choose_order(held, array.shape, sizes, axes)
    missing = [name for name in AXES if name not in order]
    array = array.reshape(array.shape + (1,) * len(missing))
    array = array.transpose([[*order, *missing].index(name) for name in AXES])
    picked = sizes.span.within(0, np.size(array, 1))
    array = array[:, picked.start : picked.stop]
    rows = join_parts(array[..., 0], array[..., 1]) if sizes.real else array[..., 0]
    return [Capture(picked.start, row) for row in np.ascontiguousarray(rows, np.complex128)]


def _choose_order(
    held: str, shape: tuple[int, ...], sizes: _Sizes, axes: Sequence[str] | None
) -> tuple[str, ...]:
    fitting = dict(_orders_that_fit(shape, sizes))
    parts = "; real numbers need an axis of 2 for I and Q" if sizes.real else ""
    picked = " in the range of task.start and task.samples" * (sizes.span != Span())
    require(
        fitting,
        f"{held}, which is not a whole number of frames of {sizes.channel_uses} complex "
        f"samples with channel.antennas={sizes.antennas}{picked}{parts}",
    )
    orders = [order for order, exact in fitting.items() if exact] or list(fitting)
    choices = " or ".join(f"task.axes=[{','.join(order)}]" for order in orders)
    if axes is not None:
        fits = isinstance(axes, Sequence) and tuple(axes) in fitting
        require(fits, f"{held}, which task.axes={axes} does not fit; use {choices}")
        return tuple(axes)
    if len(orders) > 1:
        ambiguous = f"{held}, which can be read in {len(orders)} ways"
        require(
            list(orders[0]) == sorted(orders[0], key=AXES.index), f"{ambiguous}: give {choices}"
        )
        warnings.warn(f"{ambiguous}; taking the first of {choices}", DiffuraWarning, stacklevel=3)
    return orders[0]


def _orders_that_fit(
    shape: tuple[int, ...], sizes: _Sizes
) -> Iterator[tuple[tuple[str, ...], bool]]:
    """Each order that gives frames, and whether it leaves no samples over."""
    for order in itertools.permutations(AXES, len(shape)):
        length = dict.fromkeys(AXES, 1) | dict(zip(order, shape, strict=True))
        frames, rest = divmod(len(sizes.span.within(0, length["uses"])), sizes.channel_uses)
        if (
            frames > 0
            and 1 in (frames, length["frames"])
            and length["antennas"] == sizes.antennas
            and length["iq"] == (2 if sizes.real else 1)
        ):
            yield order, rest == 0
