"""What a part of the user's own costs: frames with one that changes nothing, against none."""

import copy
from functools import partial

import numpy as np
from torch import Tensor, nn

from benchmarks.links import built, every_receiver, name
from benchmarks.timing import paired_ratio, seconds
from diffura.analysis.table import Row, Table

SECONDS, LEAST_FRAMES, MOST_FRAMES = 2.0, 2, 100


class Unchanged(nn.Module):
    """A front end that does nothing."""

    def forward(self, y: Tensor, n0: float) -> tuple[Tensor, float]:
        """Its input."""
        return y, n0


class MeanOnly(nn.Module):
    """The stock denoiser with no derivative, so that the Onsager term comes from the probe."""

    def __init__(self, default: nn.Module) -> None:
        super().__init__()
        self.default = default

    def forward(self, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
        """The posterior mean."""
        return self.default(r, noise, prior)[0]


def _row(overrides: str) -> Row:
    link, setup = built(overrides)
    receivers = {"stock": link.receiver, "front end": copy.deepcopy(link.receiver)}
    receivers["front end"].front_end = Unchanged()
    if "denoiser" in link.receiver.parts:
        receivers["denoiser"] = own = copy.deepcopy(link.receiver)
        own.denoiser = MeanOnly(own.denoiser)
    times: list[list[float]] = []  # the first row loads the kernels
    while len(times) <= LEAST_FRAMES or (len(times) <= MOST_FRAMES and np.sum(times[1:]) < SECONDS):
        frame = link.simulate(setup.ebn0s_db()[0], [len(times)])
        times.append([seconds(partial(each, frame.y, frame.n0)) for each in receivers.values()])
    stock, *others = np.array(times[1:]).T
    ratios = {part: paired_ratio(stock, own) for part, own in zip([*receivers][1:], others)}  # noqa: B905
    return {
        "receiver": name(overrides),
        "frames": len(stock),
        "stock ms": 1e3 * stock.mean(),
    } | ratios


def measure() -> list[Table]:
    """Each scheme's own point."""
    rows = [_row(overrides) for overrides in every_receiver(small=False)]
    return [Table("Time over that with no part of one's own, with paired 95% intervals", rows)]
