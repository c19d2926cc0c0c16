"""The random numbers of one simulated frame."""

from typing import Self

import torch
from torch import Tensor

from diffura import seeding


class FrameSource(torch.Generator):
    """The generator of a frame's gains, which also knows the frame's other draws.

    A link hands it to a channel's `forward`. A user's `forward` may draw from it as from any
    generator, and one that calls `Channel.forward` gets the frame that the link would have drawn.
    """

    def __new__(cls, *_arguments: object, **_named: object) -> Self:
        """Torch's constructor takes the device alone."""
        return super().__new__(cls, device="cpu")  # type: ignore[call-arg]

    def __init__(self, seed: int, stream: str | None = None, repeat: int = 0) -> None:
        self.manual_seed(seeding.derive_seed(seed, "gains"))
        self.frame_seed, self.stream = seed, stream
        self.gains: Tensor | None = None  #: [1, users, ...], once they are drawn
        self.repeat = repeat  #: the number of a retransmission, or 0 for the frame itself

    def of(self, part: str) -> torch.Generator:
        """The generator of the "offsets" or of the "noise"."""
        labels = ("retransmission", self.repeat) if self.repeat else (part,)
        return seeding.generator(self.frame_seed, *labels)
