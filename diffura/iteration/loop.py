"""The loop that unrolls every receiver."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from diffura.iteration.batches import join_frames, map_tensors, take_frames
from diffura.iteration.watching import Snapshot, report, unwatched, watched
from diffura.kernels.gradients import recomputed

State = TypeVar("State")
#: Which frames have finished: bool [frames], or a list if it is already known on the host.
Done = Tensor | Sequence[bool] | None


class Iteration(nn.Module, Generic[State]):
    """One step of an algorithm, which `iterate` repeats.

    The state is a named tuple, which may be nested. Each of its tensors has the frames on its first
    axis. Whatever all frames share goes in a field that is neither a tensor nor a tuple, such as a
    dataclass.
    """

    def forward(self, state: State, index: int) -> State:
        """The state after step number `index`, which counts from 0."""
        raise NotImplementedError

    def done(self, state: State, index: int) -> Done:
        """Which frames need no step after this one. None keeps all, without a wait for a GPU."""
        return None

    def result(self, state: State) -> Any:
        """What is kept of a frame that has finished."""
        return state

    def snapshot(self, state: State) -> Snapshot | None:
        """What `diffura.trace` shows of this state. It is asked only then, for a single frame."""
        return None


def iterate(
    step: Iteration[State] | Callable[[State, int], State],
    state: State,
    steps: int | range,
    *,
    observe: Callable[[State, int, Tensor | None], object] | None = None,
    done: Callable[[State, int], Done] | bool = True,
    result: Callable[[State], Any] | None = None,
    snapshot: Callable[[State], Snapshot | None] | None = None,
    done_at_start: bool = False,
    graded_steps: int | None = None,
    detach_every: int | None = None,
    checkpoint: bool = False,
) -> Any:
    """Repeat `step`, and return each frame's result, in the order in which the frames came.

    A frame leaves the batch once it is done, so it costs nothing more. Results of different
    lengths are padded with zeros.

    Args:
        step: an `Iteration`, or a function like its `forward`.
        state: the state before the first step.
        steps: how many steps to take at most, or their indices.
        observe: is called after each step with the state, the index, and the places that the
            remaining frames had in the batch. These are None while no frame has left.
        done: stands in for `step.done`. False takes all frames through all steps.
        result: stands in for `step.result`.
        snapshot: stands in for `step.snapshot`.
        done_at_start: also ask `done` before the first step, with the index before it.
        graded_steps: only so many of the last steps record a gradient.
        detach_every: cut the gradient this often, counting back from the last step.
        checkpoint: keep only each step's state for the backward pass, which runs the step again.
    """
    indices = range(steps) if isinstance(steps, int) else steps
    finished = getattr(step, "done", None) if done is True else done
    result = result or getattr(step, "result", lambda state: state)
    snapshot = (snapshot or getattr(step, "snapshot", None)) if watched() else None
    batch = _Batch(result)
    for position, index in enumerate(indices):
        if finished and (position or done_at_start):
            state, any_left = batch.without(finished(state, index - indices.step), state)
            if not any_left:
                break
        to_go = len(indices) - position
        if detach_every and to_go % detach_every == 0:
            state = map_tensors(Tensor.detach, state)
        with torch.no_grad() if to_go > (graded_steps or to_go) else nullcontext():
            state = recomputed(step, state, index) if checkpoint else step(state, index)
        if observe is not None:
            observe(state, index, batch.frames)
        if snapshot is not None:
            with unwatched():
                seen = snapshot(state)
            report(seen)
    return batch.results(state)


class _Batch:
    """Which frames are still running, and the results of those that have left."""

    def __init__(self, result: Callable[[Any], Any]) -> None:
        self.result = result
        self.frames: Tensor | None = None
        self.left: list[tuple[Tensor, Any]] = []

    def without(self, done: Done, state: State) -> tuple[State, bool]:
        """The state without the finished frames, or as it is and False if all have finished."""
        if done is None:
            return state, True
        leaving = int(done.sum()) if isinstance(done, Tensor) else sum(done)  # the step's one wait
        if leaving in (0, len(done)):
            return state, leaving < len(done)
        if not isinstance(done, Tensor):
            done = torch.tensor(done, device="cpu").to(_device_of(state))
        stay, leave = done.long().argsort(stable=True).tensor_split([len(done) - leaving])
        frames = torch.arange(len(done), device=done.device) if self.frames is None else self.frames
        self.left.append((frames[leave], self.result(take_frames(state, leave))))
        self.frames = frames[stay]
        return take_frames(state, stay), True

    def results(self, state: Any) -> Any:
        """The results of all frames, given the state of those that stayed to the end."""
        if self.frames is None:
            return self.result(state)
        frames, results = join_frames([*self.left, (self.frames, self.result(state))])
        return take_frames(results, frames.argsort())


def _device_of(state: Any) -> torch.device:
    tensors: list[Any] = []
    map_tensors(lambda tensor: tensors.append(tensor) or tensor, state)  # type: ignore[func-returns-value]
    return torch.device(tensors[0].device)
