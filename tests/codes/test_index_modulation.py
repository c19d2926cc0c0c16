import pytest
import torch

from diffura.bits import int_to_bits
from diffura.codes.index_modulation import EvenIndexModulation, IndexModulation
from diffura.errors import DiffuraError
from diffura.seeding import complex_normal, generator, random_bits


@pytest.mark.parametrize("kind", [IndexModulation, EvenIndexModulation])
def test_exactly_the_messages_digits_are_in_the_image(kind):
    code = kind(2, 5)
    messages = int_to_bits(torch.arange(2**code.bits), code.bits)
    assert torch.equal(code.invert(code(messages))[0], messages)
    bits, in_image = code.invert(torch.cartesian_prod(torch.arange(20), torch.arange(20)))
    assert len(bits[in_image].unique(dim=0)) == in_image.sum() == 256


def test_every_segment_is_used_evenly():
    code = IndexModulation(2, 80)  # a plain conversion would leave 36% of the top digit unused
    used = code.modulate(code(random_bits((16000, code.bits), generator("index")))).abs()
    assert torch.allclose(used.sum(-1), torch.tensor(2.0))
    assert used.sum(0).min() > 140


def test_the_even_map_uses_all_pairs_of_rows_alike():
    def pairs(code):
        rows = code(int_to_bits(torch.arange(2**code.bits), code.bits)) // 4
        return (80 * rows[:, 0] + rows[:, 1]).bincount(minlength=6400)

    assert pairs(EvenIndexModulation(2, 80)).unique().tolist() == [10, 11]
    assert (pairs(IndexModulation(2, 80)) == 0).sum() > 2000


def test_digit_scores_are_gaussian_log_likelihood_ratios():
    code, variance = IndexModulation(1, 3), 0.7
    y = complex_normal((3,), generator("y"))
    distances = (y - code.modulate(torch.arange(12)[:, None])).abs().square().sum(-1)
    scores = code.digit_scores(8**0.5 * y / variance, torch.full((3,), 1 / variance))
    torch.testing.assert_close(scores[0], (y.abs().square().sum() - distances) / variance)


def test_more_than_62_bits_are_refused():
    with pytest.raises(DiffuraError, match="limit is 62"):
        IndexModulation(9, 44)
