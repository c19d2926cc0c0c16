import pytest
import torch

from diffura.bits import int_to_bits
from diffura.iteration.lists import first_equal, message_keys
from diffura.kernels import plain_torch
from diffura.schemes.tanner.edges import add_messages, correlate
from diffura.schemes.tanner.paper.subtraction import State, subtract
from diffura.seeding import generator


def test_the_first_equal_entry_is_that_of_a_search():
    keys = torch.randint(16, (3, 30), generator=generator("keys"))
    assert first_equal(keys).tolist() == [list(map(row.index, row)) for row in keys.tolist()]


def test_messages_that_are_close_have_distinct_message_keys():
    every = int_to_bits(torch.arange(2**14), 14)
    for bits in (every, torch.nn.functional.pad(every, (30, 26), value=1), torch.eye(2000) == 0):
        keys = message_keys(bits)
        assert len(keys.unique()) == len(bits) and keys.min() >= 0


@pytest.mark.parametrize("plain", [False, True])
@torch.no_grad()
def test_adding_and_correlating_match_a_dense_graph(plain):
    source = generator("edges")
    signs, gains, rows = (torch.randn(n, generator=source) for n in [(3, 5), (3, 2), (4, 5, 2)])
    edges = torch.tensor([[0, 3], [-1, -1], [-1, 3]])
    graph = (edges[..., None] == torch.arange(4)).float()
    with plain_torch(plain):
        added, estimates = (
            add_messages(rows.clone(), signs, gains, edges),
            correlate(rows, signs, edges),
        )
    assert torch.allclose(
        added, rows + torch.einsum("ker,ks,kw->rsw", graph, signs, gains), atol=1e-6
    )
    assert torch.allclose(
        estimates, torch.einsum("ker,ks,rsw->kew", graph, signs, rows) / 5, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(5))
@torch.no_grad()
def test_the_subtraction_kernel_agrees_with_torch(seed):
    source, results = generator("subtract", seed), []
    slots, rows = torch.randn(6, 9, 5, 2, generator=source), torch.arange(54)[seed::2]
    size = torch.randint(4, rows.shape, generator=source) * (rows >= 9)  # the first frame stalls
    signs, gains = (torch.randn(len(rows), 3, each, generator=source) for each in (5, 2))
    patterns = torch.rand(len(rows), 3, 10, generator=source).topk(2).indices.sort().values - 1
    for plain in (False, True):
        state = State.start(slots, 1)
        state.budget[-1] = 1
        with plain_torch(plain):
            results.append([subtract(state, 2, rows, size, (signs, gains, patterns)), *state])
    for compiled, defined in zip(*results, strict=True):
        torch.testing.assert_close(compiled, defined)
