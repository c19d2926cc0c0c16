import pytest
import torch

from diffura.codes.on_off import OnOffPatterns, to_complex, to_real
from diffura.errors import DiffuraError
from diffura.kernels import plain_torch
from diffura.seeding import generator


def dense(patterns):
    positions = patterns.positions(torch.arange(patterns.count))
    return torch.zeros(patterns.count, patterns.uses).scatter(1, positions, 1.0)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(("bits", "length", "uses"), [(12, 40, 2810), (9, 35, 110), (1, 3, 6)])
def test_every_operation_is_that_of_the_dense_matrix(bits, length, uses, plain):
    patterns, source = OnOffPatterns(bits, length, uses), generator("on-off")
    matrix = dense(patterns)
    values = torch.randn(2, 3, uses, generator=source)
    groups = torch.randint(3, (patterns.rows,), generator=source)
    own = groups.repeat_interleave(patterns.shifts)[: patterns.count]
    index = torch.randint(patterns.count, (2, 5), generator=source)
    with torch.no_grad(), plain_torch(plain):
        expected = (values @ matrix.T).gather(1, own.expand(2, 1, -1))[:, 0]
        torch.testing.assert_close(patterns.totals(values, groups), expected)
        torch.testing.assert_close(patterns.totals(values[:, 0]), values[:, 0] @ matrix.T)
        positions = patterns.positions(index)
        summed = patterns.superpose(positions, patterns.read(values[:, 0], positions))
        torch.testing.assert_close(summed, matrix[index].sum(1) * values[:, 0])


def test_patterns_take_each_stretch_once_and_meet_like_random_ones():
    patterns = OnOffPatterns(10, 120, 2400)
    matrix = dense(patterns)
    assert (matrix.view(-1, 120, 20).sum(-1) == 1).all()
    row = torch.arange(1024) // patterns.shifts
    meetings = (matrix @ matrix.T)[row[:, None] != row]
    assert meetings.mean() == pytest.approx(6, rel=0.02)  # binomial, 120 times 1/20
    assert meetings.var() == pytest.approx(5.7, rel=0.1)
    assert not torch.equal(matrix, dense(OnOffPatterns(10, 120, 2400, seed=1)))


def test_a_million_patterns_take_under_a_megabyte():
    assert sum(table.nbytes for table in OnOffPatterns(20, 320, 30000).buffers()) < 1e6


def test_real_positions_alternate_between_the_two_parts():
    samples = torch.tensor([1 + 2j, 3 + 4j])
    assert to_real(samples).tolist() == [1, 2, 3, 4]
    assert torch.equal(to_complex(to_real(samples)), samples)


@pytest.mark.parametrize("sizes", [(25, 10, 100), (0, 10, 100), (4, 10, 19)])
def test_impossible_sizes_are_refused(sizes):
    with pytest.raises(DiffuraError, match="pattern"):
        OnOffPatterns(*sizes)
