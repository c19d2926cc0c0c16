import itertools
import math

import pytest
import torch

from diffura import DiffuraError
from diffura.errors import DiffuraWarning
from diffura.kernels import plain_torch
from diffura.schemes.tanner import SlotGraph, TannerEncoder
from diffura.schemes.tanner.graph import words_of
from diffura.seeding import complex_normal, generator, random_bits


@pytest.mark.parametrize("degree", [1, 3, 7])
def test_a_regular_word_picks_its_subset_in_lexicographic_order(degree):
    subsets = [list(each) for each in itertools.combinations(range(7), degree)]
    slot_map = SlotGraph(200, 7, degree).slot_map()
    for word in [*range(40), 2**200 - 1, 3**120]:
        assert slot_map(word) == subsets[word % len(subsets)]


def test_an_irregular_graph_follows_equation_56():
    slot_map = SlotGraph(8, 6, {2: 0.5, 3: 0.125, 5: 0.375}).slot_map()
    for degree, words in {2: range(128), 3: range(128, 160), 5: range(160, 256)}.items():
        subsets = itertools.cycle(itertools.combinations(range(6), degree))
        assert [slot_map(word) for word in words] == [list(next(subsets)) for _ in words]


def test_the_last_of_a_huge_number_of_subsets():
    assert SlotGraph(200, 500, 20).slot_map()(math.comb(500, 20) - 1) == list(range(480, 500))


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    ("bits", "slots", "degrees"),
    [
        (1, 1, 1),
        (6, 6, {1: 0.25, 2: 0.5, 6: 0.25}),
        (70, 40, 3),
        (70, 70, {2: 0.3, 64: 0.7}),
        (300, 3000, {2: 0.8244, 5: 0.1756}),
        (200, 500, {3: 0.5, 20: 0.5}),  # too many patterns for int64
    ],
)
@torch.no_grad()
def test_patterns_of_tensors_are_those_of_integers(bits, slots, degrees, plain):
    slot_map = SlotGraph(bits, slots, degrees).slot_map()
    borders = {(start + by) % 2**bits for start in slot_map.starts for by in (-1, 0, 1)}
    words = [*borders, *words_of(random_bits((60, bits), generator("patterns")))]
    rows = torch.tensor([list(map(int, f"{word:0{bits}b}")) for word in words])
    with plain_torch(plain):
        found = slot_map.patterns(rows).tolist()
    highest = slot_map.degrees[-1]
    assert found == [[-1] * (highest - len(slot_map(w))) + slot_map(w) for w in words]


@pytest.mark.parametrize("width", [1, 8, 70, 200])
def test_the_first_bit_is_the_highest(width):
    bits = random_bits((5, width), generator("bits"))
    assert words_of(bits) == [int("".join(map(str, row)), 2) for row in bits.tolist()]


def test_a_codeword_is_the_kronecker_product_of_equation_10():
    x = TannerEncoder(SlotGraph(3, 3, 2))(torch.tensor([[[1, 0, 0]]]))  # 4 mod 3 picks {0, 2}
    expected = torch.kron(torch.tensor([1.0, 0, 1]), torch.tensor([1.0, -1, -1, 1]))
    assert torch.allclose(x[0, 0], (3 / 8) ** 0.5 * expected + 0j)


def test_the_mean_energy_is_the_number_of_bits():
    bits = torch.tensor(list(itertools.product([0, 1], repeat=8)))
    x = TannerEncoder(SlotGraph(8, 6, {2: 0.75, 5: 0.25}))(bits[None])
    assert x.abs().square().sum(-1).mean().item() == pytest.approx(8)


def test_the_sparse_sum_equals_the_dense_one():
    encoder, source = TannerEncoder(SlotGraph(degrees={2: 0.5, 4: 0.5})), generator("sum")
    bits, gains = random_bits((30, 70), source), complex_normal((30, 4), source)
    dense = torch.zeros(30, 40, 71, dtype=torch.complex64)
    for user, word in enumerate(words_of(bits)):
        dense[user, encoder.graph.slot_map()(word)] += torch.cat(
            [2 * bits[user] - 1, torch.ones(1)]
        )
    dense = encoder.graph.amplitude * dense.flatten(1)
    assert torch.allclose(encoder(bits[None])[0], dense)
    assert torch.allclose(encoder.superpose(bits, gains), dense.T @ gains, atol=1e-5)
    halves = encoder.superpose(bits.view(2, 15, 70), gains.view(2, 15, 4))
    assert torch.allclose(halves[1], dense[15:].T @ gains[15:], atol=1e-5)


def test_impossible_graphs_are_refused_and_crowded_ones_warned_of():
    with pytest.raises(DiffuraError, match="degree 5, but there are only 4 slots"):
        SlotGraph(70, 4, 5)
    with pytest.raises(DiffuraError, match=r"scheme\.degrees must sum to 1"):
        SlotGraph(degrees={2: 0.5, 3: 0.6})
    with pytest.warns(DiffuraWarning, match="crowded"):
        SlotGraph(8, 40, 3)
