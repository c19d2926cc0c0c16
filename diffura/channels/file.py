"""A channel whose gains were measured or ray-traced."""

import copy
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from diffura import seeding
from diffura.channels.base import MAX_ANTENNAS, Channel
from diffura.channels.source import FrameSource
from diffura.errors import DiffuraWarning, require, require_bool, require_int
from diffura.io.gains import read_gains

#: Stream -> its part of the rows, in fifths. Tuning shares the training rows.
_FIFTHS = {"train": (0, 3), "tune": (0, 3), "validate": (3, 4), "evaluate": (4, 5)}
#: How far, in dB, the mean and the median power of the evaluated rows may lie from 1.
_MEAN_DB, _MEDIAN_DB = 1.0, 10.0


class FileChannel(Channel):
    """Each user gets its own row of a file's complex [realisations, antennas].

    One factor scales the file to unit mean power, or with `normalise` each row. Training,
    validation and evaluation draw from disjoint rows: 60%, 20% and 20% of the distinct ones, mixed
    first if `shuffle` is set. `axes` names the file's axes, where their lengths leave a doubt.
    """

    fading = True

    def __init__(
        self,
        antennas: int | None = None,
        carrier_offset: float = 0.0,
        impulse_probability: float = 0.0,
        impulse_db: float = 20.0,
        adc_bits: int | None = None,
        path: str | Path | None = None,
        shuffle: bool = True,
        normalise: bool = False,
        axes: Sequence[str] | None = None,
    ) -> None:
        require(isinstance(path, str | Path), "channel=file needs channel.path=FILE")
        self.path = str(path)
        if antennas is not None:
            require_int("channel.antennas", antennas)
        stored, revision = read_gains(self.path, antennas, axes)
        gains = _scaled(self.path, stored, antennas, require_bool("channel.normalise", normalise))
        super().__init__(gains.shape[1], carrier_offset, impulse_probability, impulse_db, adc_bits)
        if require_bool("channel.shuffle", shuffle):
            source = seeding.generator("rows of a channel file")
            gains = gains[torch.randperm(len(gains), generator=source, device="cpu")]
        self.gains = gains  # no buffer: gains are drawn on the CPU, and stay out of checkpoints
        self.stream, self.revision = "evaluate", revision
        logging.getLogger("diffura").info(
            "%s: %d distinct realisations at %d antennas", self.path, *gains.shape
        )
        self._warn_of_path_loss()

    def _rows(self, stream: str) -> Tensor:
        fifths = _FIFTHS.get(stream, _FIFTHS["evaluate"])
        start, stop = (len(self.gains) * fifth // 5 for fifth in fifths)
        return self.gains[start:stop]

    def _warn_of_path_loss(self) -> None:
        """A few strong rows then set the scale, and Eb/N0 is not that of the users drawn."""
        powers = self._rows("evaluate").abs().square().mean(1)
        mean, median = (10 * each.log10().item() for each in (powers.mean(), powers.median()))
        if abs(mean) > _MEAN_DB or median < -_MEDIAN_DB:
            message = (
                f"the rows of {self.path} differ in power, and those evaluated have a mean "
                f"of {mean:+.1f} dB and a median of {median:+.1f} dB against the stated Eb/N0; "
                "take out any path loss, or give each row unit power with channel.normalise=true"
            )
            warnings.warn(message, DiffuraWarning, stacklevel=3)

    def for_stream(self, stream: str) -> Self:
        """The channel on this stream's rows. Any stream but the named ones evaluates."""
        channel = copy.copy(self)
        channel.stream = stream if stream in _FIFTHS else "evaluate"
        return channel

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """Distinct rows, complex [users, antennas]."""
        require(
            len(self.gains) >= 5 * users,
            f"{self.path} holds {len(self.gains)} distinct rows of {self.antennas} antennas, and "
            f"{users} users need {5 * users}, since a fifth of them evaluate; "
            "if its axes were mistaken, name them with channel.axes",
        )
        # A function that wraps this method is bound to one object, whatever the stream.
        own = self._rows((isinstance(source, FrameSource) and source.stream) or self.stream)
        seed = int(torch.randint(2**62, (), generator=source, device="cpu"))
        rows = np.random.default_rng(seed).choice(len(own), users, replace=False)
        return own[torch.from_numpy(rows)]


def _scaled(path: str, gains: np.ndarray, antennas: int | None, normalise: bool) -> Tensor:
    """The distinct rows at the antennas that are used, with unit mean power."""
    held = gains.shape[1]
    require(
        (antennas or 1) <= held, f"channel.antennas={antennas}, but {path} holds {held} antennas"
    )
    require(
        (antennas or held) <= MAX_ANTENNAS,
        f"{path} has {held} antennas, and the limit is {MAX_ANTENNAS}; if its axes were mistaken, "
        "name them with channel.axes",
    )
    gains = gains[:, :antennas]
    # Ray tracers write zeros where no path arrives. A copy of a row would leak between the parts.
    gains = gains[gains.any(1)].astype(np.complex128)
    require(len(gains), f"{path} holds only zeros")
    gains = gains[np.sort(np.unique(gains, axis=0, return_index=True)[1])]
    axis = 1 if normalise else None
    gains = gains / np.abs(gains).max(axis, keepdims=True)  # so that no square underflows
    power = np.mean(np.abs(gains) ** 2, axis, keepdims=True)
    return torch.from_numpy((gains / np.sqrt(power)).astype(np.complex64))
