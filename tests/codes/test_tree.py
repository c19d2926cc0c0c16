import itertools

import pytest
import torch

from diffura.bits import int_to_bits
from diffura.codes.tree import Candidates, TreeCode
from diffura.errors import DiffuraError
from diffura.seeding import generator, random_bits


def lists_of(symbols):
    unique = [column.unique() for column in symbols.mT]
    return [Candidates(each, torch.zeros(len(each))) for each in unique]


def as_set(words):
    return set(map(tuple, words.tolist()))


def test_a_section_is_its_data_then_linear_parity_of_earlier_data():
    code = TreeCode([5, 2, 3, 0])
    first, second = random_bits((2, 50, 10), generator("tree"))
    assert torch.equal(code(first ^ second), code(first) ^ code(second))
    assert torch.equal(int_to_bits(code(first), 5)[:, 1, :2], first[:, 5:7])
    assert torch.equal(code.message(code(first)), first)
    later = first.clone()
    later[:, 7:] ^= 1
    assert torch.equal(code(later)[:, :2], code(first)[:, :2])
    assert not torch.equal(code(later)[:, 3], code(first)[:, 3])


@pytest.mark.parametrize("seed", range(5))
def test_stitching_finds_what_a_search_of_all_codewords_finds(seed):
    code = TreeCode([4, 2, 3, 1, 0], seed)
    codewords = code(torch.tensor(list(itertools.product([0, 1], repeat=10))))
    lists = lists_of(code(random_bits((7, 10), generator(seed))))
    listed = torch.stack([torch.isin(codewords[:, j], lists[j].symbols) for j in range(5)]).all(0)
    expected = codewords[listed]
    assert as_set(code.stitch(lists, 10_000)[0]) == as_set(expected)
    alone = [word for word in expected.tolist() if (expected[:, 0] == word[0]).sum() == 1]
    assert as_set(code(code.decode(lists, 100, 10_000))) == set(map(tuple, alone))


def test_ranking_recovers_users_who_share_their_first_section():
    code = TreeCode([10, 4, 4, 0])
    bits = random_bits((3, 18), generator("shared"))
    bits[1, :10] = bits[0, :10]
    assert as_set(code.decode(lists_of(code(bits)), 3, 100)) == as_set(bits[2:])
    assert as_set(code.decode(lists_of(code(bits)), 3, 100, rank_ambiguous=True)) == as_set(bits)


def test_full_lists_without_parity_keep_the_best_paths_only():
    code = TreeCode([8] * 12)  # 2^96 paths
    lists = [Candidates(torch.arange(256), torch.arange(256.0))] * 12
    words, scores = code.stitch(lists, 50)
    assert len(words) == 50
    assert words[scores.argmax()].tolist() == [255] * 12


@pytest.mark.parametrize("rank", [False, True])
def test_an_empty_section_gives_no_message(rank):
    code = TreeCode([4, 2, 0])
    lists = lists_of(code(random_bits((2, 6), generator("empty"))))
    lists[1] = Candidates(torch.zeros(0, dtype=torch.int64), torch.zeros(0))
    assert code.decode(lists, 2, 10, rank).shape == (0, 6)


@pytest.mark.parametrize("data_bits", [[], [0], [4, 5], [4, -1], [30], [4, "x"]])
def test_bad_allocations_are_refused(data_bits):
    with pytest.raises(DiffuraError):
        TreeCode(data_bits)


@pytest.mark.parametrize("max_paths", [6, 10_000])
@pytest.mark.parametrize("rank", [False, True])
def test_a_padded_batch_gives_each_frame_its_own_messages(rank, max_paths):
    code, source = TreeCode([5, 2, 3, 1, 0]), generator("batch")
    symbols, scores = torch.zeros(4, 5, 9, dtype=torch.int64), torch.full((4, 5, 9), -torch.inf)
    expected = []
    for frame, users in enumerate([8, 1, 0, 4]):
        lists = lists_of(code(random_bits((users, 11), source)))
        lists = [Candidates(each, torch.rand(len(each), generator=source)) for each, _ in lists]
        for section, (listed, own) in enumerate(lists):
            symbols[frame, section, : len(own)], scores[frame, section, : len(own)] = listed, own
        expected.append(code.decode(lists, 7, max_paths, rank).tolist())
    bits, valid = code.decode_batch(symbols, scores, 7, max_paths, rank)
    assert [each[kept].tolist() for each, kept in zip(bits, valid, strict=True)] == expected
    assert len(expected[1]) == 1
