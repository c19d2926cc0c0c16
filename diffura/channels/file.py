"""A channel whose gains were measured or ray-traced."""

import copy
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from diffura import seeding
from diffura.channels.base import MAX_ANTENNAS, Channel
from diffura.errors import require, require_bool, require_int
from diffura.io.arrays import read_array

_USUAL_NAMES = ("gains", "h", "channel", "channels", "csi")
#: Stream -> its part of the rows, in fifths. Tuning shares the training rows.
_FIFTHS = {"train": (0, 3), "tune": (0, 3), "validate": (3, 4), "evaluate": (4, 5)}


class FileChannel(Channel):
    """Each user gets its own row of a file's complex [realisations, antennas].

    One factor scales the file to unit mean power. Training, validation and evaluation draw from
    disjoint rows: 60%, 20% and 20% of the distinct ones, mixed first if `shuffle` is set.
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
    ) -> None:
        require(isinstance(path, str | Path), "channel=file needs channel.path=FILE")
        self.path = str(path)
        gains = _read_gains(self.path, antennas)
        super().__init__(gains.shape[1], carrier_offset, impulse_probability, impulse_db, adc_bits)
        if require_bool("channel.shuffle", shuffle):
            source = seeding.generator("rows of a channel file")
            gains = gains[torch.randperm(len(gains), generator=source, device="cpu")]
        self.gains = gains  # no buffer: gains are drawn on the CPU, and stay out of checkpoints
        self.stream = "evaluate"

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
            "rows are realisations, so transpose the array if they are antennas",
        )
        start, stop = (len(self.gains) * fifth // 5 for fifth in _FIFTHS[self.stream])
        seed = int(torch.randint(2**62, (), generator=source, device="cpu"))
        rows = np.random.default_rng(seed).choice(stop - start, users, replace=False)
        return self.gains[start + torch.from_numpy(rows)]


def _read_gains(path: str, antennas: int | None) -> Tensor:
    gains = read_array(path, _USUAL_NAMES)
    shape = list(gains.shape)
    gains = gains.squeeze() if gains.ndim > 2 else gains
    gains = gains[:, None] if gains.ndim == 1 else gains
    require(gains.ndim == 2, f"{path} must hold [realisations, antennas], not shape {shape}")
    require(
        gains.dtype.kind == "c",
        f"{path} holds real numbers, and gains are complex; save them with their phases",
    )
    require(
        gains.shape[1] <= MAX_ANTENNAS,
        f"{path} has shape {shape}; rows are realisations, and at most {MAX_ANTENNAS} columns "
        "are antennas, so transpose it",
    )
    if antennas is not None:
        require(
            require_int("channel.antennas", antennas) <= gains.shape[1],
            f"channel.antennas={antennas}, but {path} holds {gains.shape[1]} antennas",
        )
        gains = gains[:, :antennas]
    # Ray tracers write zeros where no path arrives. A copy of a row would leak between the parts.
    gains = gains[gains.any(1)].astype(np.complex128)
    require(len(gains), f"{path} holds only zeros")
    gains = gains[np.sort(np.unique(gains, axis=0, return_index=True)[1])] / np.abs(gains).max()
    return torch.from_numpy((gains / np.sqrt(np.mean(np.abs(gains) ** 2))).astype(np.complex64))
