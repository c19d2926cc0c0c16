import itertools
import math

import numpy as np
import pytest
import torch

from diffura.bits import int_to_bits
from diffura.codes.reed_solomon import ReedSolomon
from diffura.codes.reed_solomon_bp import SymbolBP
from diffura.codes.reed_solomon_list import ListDecoder
from diffura.errors import DiffuraError
from diffura.kernels import plain_torch
from diffura.seeding import generator, random_bits

PAPER_SETS = [(5, 3, 12), (7, 3, 12), (7, 5, 13), (9, 7, 14), (11, 7, 14), (15, 9, 4)]


def all_words(code):
    return code.encode(int_to_bits(torch.arange(1 << code.message_bits), code.message_bits))


def as_set(words):
    return set(map(tuple, words.tolist()))


def support_of(words, size):
    """Scores that allow just the symbols of these words."""
    return torch.full((words.shape[1], size), -math.inf).scatter(1, words.T, 0.0)


@pytest.mark.parametrize(("n", "k", "m"), PAPER_SETS[-2:])
def test_codewords_have_the_roots_of_the_generator_polynomial_in_galois(n, k, m):
    import galois

    threads = torch.get_num_threads()
    field = galois.GF(2**m, compile="python-calculate")
    torch.set_num_threads(threads)
    code, bits = ReedSolomon(n, k, m), random_bits((3, k * m), generator("bits"))
    words = code.encode(bits)
    with torch.no_grad():
        assert code.encode(bits).equal(words)  # the kernel
    assert torch.equal(code.message(words), bits)
    exponents = np.arange(n - 1, -1, -1)[:, None] * np.arange(n - k)
    terms = field(words.numpy())[..., None] * field.primitive_element**exponents
    assert not np.bitwise_xor.reduce(np.asarray(terms), 1).any()


@pytest.mark.parametrize(("n", "k"), [(8, 3), (7, 2), (4, 4)])
def test_any_k_symbols_give_the_word(n, k):
    code = ReedSolomon(n, k, 3)
    words = all_words(code)
    assert (words[1:] != 0).sum(1).min() == n - k + 1
    for known in map(torch.tensor, itertools.combinations(reversed(range(n)), k)):
        assert torch.equal(code.complete(words[:, known], known), words)


def test_the_example_of_section_iii_decodes_as_printed():
    code = ReedSolomon(6, 2, 3, locators=[0, 1, 3, 5, 6, 2], multipliers=[1, 5, 6, 3, 4, 2])
    assert code.generator().tolist() == [[1, 0, 6, 1, 6, 7], [0, 1, 4, 1, 5, 5]]
    sent = torch.tensor([[5, 0, 3, 5, 3, 6], [4, 2, 6, 6, 4, 0], [1, 0, 6, 1, 6, 7]])
    assert torch.equal(code.complete(sent[:, :2]), sent)
    rows = ["01001100", "10100000", "00010010", "01000110", "00011010", "10000011"]
    superposition = torch.tensor([[float(bit) for bit in row] for row in rows])
    assert sorted(ListDecoder(code)(superposition.log())[0].tolist()) == sorted(sent.tolist())


@pytest.mark.parametrize(
    ("n", "k", "erasures"), [(6, 3, 0), (6, 3, 1), (5, 3, 2), (3, 1, 2), (9, 2, 2)]
)
def test_the_list_equals_brute_force(n, k, erasures):
    code = ReedSolomon(n, k, 4)
    scores, words = torch.randn(n, 16, generator=generator("scores")), all_words(code)
    own = scores.gather(1, words.T)
    outside = (own < scores.topk(7).values[:, -1:]).sum(0)
    found, totals = ListDecoder(code, 7, erasures)(scores)
    assert as_set(found) == as_set(words[outside <= erasures])
    torch.testing.assert_close(totals, scores.gather(1, found.T).sum(0))


@pytest.mark.parametrize(("n", "k", "m"), [*PAPER_SETS[:-1], (20, 2, 12)])
def test_four_users_are_recovered_from_their_superposition(n, k, m):
    code = ReedSolomon(n, k, m)
    sent = code.encode(random_bits((4, k * m), generator("bits")))
    assert as_set(ListDecoder(code)(support_of(sent, 1 << m))[0]) == as_set(sent)


def test_full_and_empty_lists_stay_within_the_budget():
    decoder = ListDecoder(ReedSolomon(15, 13, 4), budget=1000)
    assert 0 < len(decoder(torch.zeros(15, 16))[0]) <= 2000
    assert len(decoder(torch.full((15, 16), -math.inf))[0]) == 0


def test_bp_is_exact_on_one_check():
    code = ReedSolomon(4, 3, 3)
    beliefs, words = torch.randn(2, 4, 8, generator=generator("beliefs")), all_words(code)
    likelihood = beliefs[:, torch.arange(4), words].sum(-1).softmax(-1)
    marginals = torch.einsum("fw,wnq->fnq", likelihood, torch.eye(8)[words])
    posterior = (beliefs + SymbolBP(code, weight=1.0)(beliefs)).softmax(-1)
    torch.testing.assert_close(posterior, marginals)


@pytest.mark.parametrize(("n", "k", "m"), [(15, 9, 4), (5, 1, 3), (6, 4, 7)])
def test_the_bp_kernel_agrees_with_torch(n, k, m):
    bp = SymbolBP(ReedSolomon(n, k, m))
    beliefs = 2 * torch.randn(2, 3, n, 1 << m, generator=generator("beliefs"))
    with torch.no_grad():
        fused = bp(beliefs)
        with plain_torch():
            torch.testing.assert_close(fused, bp(beliefs), atol=2e-3, rtol=0)


def test_bp_fills_erasures_and_corrects_a_confident_error():
    code = ReedSolomon(15, 9, 4)
    word = code.encode(random_bits((36,), generator("bits")))
    erased, wrong = 8 * torch.eye(16)[word], 5 * torch.eye(16)[word]
    erased[[0, 2, 5, 7, 11, 14]] = 0
    wrong[3] = 6 * torch.eye(16)[word[3] ^ 1]
    beliefs = torch.stack([erased, wrong, 1e4 * torch.eye(16)[word]])
    assert ((beliefs + SymbolBP(code)(beliefs)).argmax(-1) == word).all()


@pytest.mark.parametrize(("sizes", "cause"), [((9, 3, 3), "at most 8"), ((5, 6, 4), "message_sym")])
def test_an_impossible_code_is_refused(sizes, cause):
    with pytest.raises(DiffuraError, match=cause):
        ReedSolomon(*sizes)
