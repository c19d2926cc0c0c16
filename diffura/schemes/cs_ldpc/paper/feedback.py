"""The receiver's end of the feedback link."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffura.errors import require

#: One frame's feedback link. It broadcasts preamble indices, int64 [flagged]; the users that just
#: sent one of them send their next window. Returns what arrives, complex [Lp, antennas].
Feedback = Callable[[Tensor], Tensor]


class BatchFeedback(ABC):
    """The feedback links of a batch, which answer a round together."""

    @abstractmethod
    def __call__(self, frames: list[int], flagged: Tensor) -> Tensor:
        """Broadcast `flagged`, int64 [frames, most flagged] padded with -1, in these frames.

        Returns their next slots, complex [frames, Lp, antennas].
        """


class Callbacks(BatchFeedback):
    """A user's `Feedback` for each frame. `like` is a slot of the shape that they must return."""

    def __init__(self, callbacks: Sequence[Feedback], frames: int, like: Tensor) -> None:
        require(
            isinstance(callbacks, Sequence) and len(callbacks) == frames,
            f"feedback must be a list with one callback for each of the {frames} frames",
        )
        self.callbacks, self.like = callbacks, like

    def __call__(self, frames: list[int], flagged: Tensor) -> Tensor:
        """Call them in turn, and check their answers."""
        like, slots = self.like, []
        rule = f"the feedback link must return finite complex samples of shape {list(like.shape)}"
        for frame, row, count in zip(frames, flagged, (flagged >= 0).sum(1).tolist(), strict=True):
            slot = torch.as_tensor(self.callbacks[frame](row[:count]), device=like.device)
            require(
                slot.shape == like.shape and slot.is_complex(),
                f"{rule}, not {slot.dtype} {list(slot.shape)}",
            )
            slots.append(slot.to(like))
        y = torch.stack(slots)
        require(y.isfinite().all(), f"{rule}, not NaN or infinite ones")
        return y
