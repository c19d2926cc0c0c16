from typing import NamedTuple

import pytest
import torch

from diffura.iteration import Iteration, Snapshot, iterate
from diffura.iteration.batches import in_batches, put_frames
from diffura.iteration.lists import best_distinct, first_copies, take_entries
from diffura.iteration.watching import collecting


class Path(NamedTuple):
    value: torch.Tensor
    visited: torch.Tensor
    factor: int


class Collatz(Iteration):
    def __init__(self, on_host=False):
        super().__init__()
        self.on_host, self.work = on_host, 0

    def forward(self, state, index):
        self.work += len(state.value)
        value = torch.where(state.value % 2 == 0, state.value // 2, state.factor * state.value + 1)
        return state._replace(value=value, visited=torch.cat([state.visited, value[:, None]], 1))

    def done(self, state, index):
        return (state.value == 1).tolist() if self.on_host else state.value == 1

    def snapshot(self, state):
        return Snapshot("Collatz", candidates=int(state.value))


def literal_path(value, steps):
    path = []
    while value != 1 and len(path) < steps:
        path.append(value := value // 2 if value % 2 == 0 else 3 * value + 1)
    return path


def start(values):
    return Path(torch.tensor(values), torch.zeros(len(values), 0, dtype=torch.long), 3)


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("values", [[7, 1, 2, 27, 6, 2, 3], [4, 4], [1], [8, 2]])
def test_frames_leave_when_done_and_come_back_in_order(values, on_host):
    step, seen = Collatz(on_host), {frame: [] for frame in range(len(values))}

    def observe(state, index, frames):
        for frame, value in zip(seen if frames is None else frames.tolist(), state.value.tolist()):  # noqa: B905
            seen[frame].append(value)

    final = iterate(step, start(values), 12, done_at_start=True, observe=observe)
    paths = [literal_path(value, 12) for value in values]
    assert [[v for v in row if v] for row in final.visited.tolist()] == paths == [*seen.values()]
    assert step.work == sum(map(len, paths))


def test_a_trace_gets_every_step():
    with collecting(snapshots := []):
        iterate(Collatz(), start([6]), 100)
    assert [each.candidates for each in snapshots] == literal_path(6, 100)


@pytest.mark.parametrize(
    ("options", "graded"),
    [({}, 5), ({"checkpoint": True}, 5), ({"graded_steps": 2}, 2), ({"detach_every": 3}, 3)],
)
def test_the_gradient_passes_the_steps_asked_for(options, graded):
    gain = torch.tensor(2.0, requires_grad=True)
    iterate(lambda x, index: gain * x, torch.ones(1), 5, **options).backward()
    assert gain.grad == graded * 2**4


def test_a_checkpointed_step_repeats_its_dropout():
    x = torch.ones(1, 50, requires_grad=True)
    out = iterate(lambda x, index: torch.dropout(x, 0.2, True), x, 3, checkpoint=True)
    out.sum().backward()
    assert torch.allclose(x.grad, out)


def test_batches_are_padded_when_they_join():
    with torch.no_grad():
        joined = in_batches(lambda n: torch.ones(1, int(n)), torch.tensor([1.0, 3.0]))
    assert joined.tolist() == [[1, 0, 0], [1, 1, 1]]
    assert put_frames(joined, torch.tensor([1]), torch.ones(1, 2)).tolist()[1] == [1, 1, 0]


def test_lists_agree_with_python_sets():
    source = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (20, 12, 3), generator=source)
    scores, valid = (
        torch.randn(20, 12, generator=source),
        torch.rand(20, 12, generator=source) < 0.7,
    )
    places, kept = best_distinct(bits, scores, valid, 5)
    chosen, first = take_entries(bits, places), first_copies(bits, valid)
    for frame in range(20):
        entries = [*map(tuple, bits[frame, valid[frame]].tolist())]
        ranked = sorted(zip(scores[frame, valid[frame]].tolist(), entries, strict=True))[::-1]
        best = [*dict.fromkeys(message for _, message in ranked)][:5]
        assert [*map(tuple, chosen[frame, kept[frame]].tolist())] == best
        assert [*map(tuple, bits[frame, first[frame]].tolist())] == [*dict.fromkeys(entries)]
