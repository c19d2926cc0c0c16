import itertools

import numpy as np
import pytest
import torch
from torch.autograd.graph import saved_tensors_hooks

from diffura import DiffuraError
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.kernels import plain_torch
from diffura.seeding import generator, random_bits

TREE = np.array(
    [
        [1, 1, 1, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 1, 1, 1, 1, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 1, 0, 0, 0],
        [0, 0, 0, 0, 0, 1, 0, 1, 1, 0],
    ]
)


def null_space(matrix):
    words = np.array(list(itertools.product((0, 1), repeat=matrix.shape[1])))
    return torch.from_numpy(words[~(words @ matrix.T % 2).any(1)])


@pytest.mark.parametrize("length, dimension, weights", [(168, 84, [3]), (150, 50, [2, 2, 2, 3, 6])])
def test_grown_codes_have_their_degrees_full_rank_and_no_4_cycles(length, dimension, weights):
    matrix = grow_parity_check(length, dimension, weights).astype(int)
    assert sorted(matrix.sum(0)) == sorted(np.resize(weights, length))
    assert np.triu(matrix @ matrix.T, 1).max() == 1
    assert LdpcCode(matrix).dimension == dimension
    if weights == [3]:
        assert set(matrix.sum(1)) == {6}


@pytest.mark.parametrize("seed", range(8))
def test_any_matrix_encodes_exactly_its_null_space(seed):
    matrix = (np.random.default_rng(seed).random((5, 11)) < 0.35).astype(int)
    matrix = np.vstack([matrix, matrix[0] ^ matrix[1], 0 * matrix[0]])
    code, expected = LdpcCode(matrix), null_space(matrix)
    messages = torch.tensor(list(itertools.product((0, 1), repeat=code.dimension)))
    words = code.encode(messages)
    assert sorted(words.tolist()) == expected.tolist()
    assert torch.equal(code.message(words), messages)
    others = random_bits((64, 11), generator(seed))
    assert code.is_codeword(others).tolist() == [w in expected.tolist() for w in others.tolist()]


@pytest.mark.parametrize("plain", [True, False])
def test_bp_is_map_on_a_cycle_free_code(plain):
    llr = 1.5 * torch.randn(20, 10, generator=generator("tree"))
    llr[0, 2] = 0
    words = null_space(TREE).float()
    weights = (-llr @ words.T).softmax(1)
    expected = (weights @ (1 - words)).log() - (weights @ words).log()
    with torch.no_grad(), plain_torch(plain):
        assert torch.allclose(LdpcDecoder(LdpcCode(TREE), 5)(llr), expected, atol=2e-3)


@torch.no_grad()
def test_the_kernel_agrees_with_torch_under_learned_constants():
    code = LdpcCode(grow_parity_check(60, 24, [2, 3, 4]))
    decoder = LdpcDecoder(code, 3, damping=[0.9, 0.5, 0.7], check_weight=[1.1, 0.8, 0.9])
    llr = 1 + 1.5 * torch.randn(3, 47, 60, generator=generator("kernel"))
    with plain_torch():
        expected = decoder(llr)
    assert torch.allclose(decoder(llr), expected, atol=2e-3)


@pytest.mark.parametrize("gradient", [True, False])
def test_saturated_and_erased_words_stay_finite(gradient):
    code = LdpcCode(grow_parity_check(168, 84))
    word = code.encode(random_bits((84,), generator("word")))
    llr = torch.stack([1e9 * (1 - 2.0 * word), torch.zeros(168)])
    llr[0, :20] = 0
    decoder = LdpcDecoder(code, 10)
    with torch.set_grad_enabled(gradient):
        posterior = decoder(llr)
    assert torch.equal(posterior[0] < 0, word.bool())
    assert posterior[1].abs().max() < 1e-5
    if gradient:
        posterior.sum().backward()
        assert all(each.grad.isfinite().all() for each in decoder.parameters())


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: LdpcCode([[0, 2]]), "only 0 and 1"),
        (lambda: LdpcCode(TREE.T), "no message bits"),
        (lambda: grow_parity_check(12, 6), "4-cycles"),
        (lambda: grow_parity_check(100, 50, [4]), "even"),
        (lambda: grow_parity_check(100, 50, 3), "must be a list"),
        (lambda: LdpcDecoder(LdpcCode(TREE))(torch.zeros(9)), "llr must"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(DiffuraError, match=cause):
        make()


@pytest.mark.parametrize("plain", [True, False])
def test_the_fused_and_recomputed_gradients_equal_autograd_on_the_literal_rule(plain):
    matrix = grow_parity_check(30, 12, [2, 3, 3])
    decoder = LdpcDecoder(LdpcCode(matrix), 3, [0.9, 0.5, 0.7], [1.1, 0.8, 0.9])
    llr, probe = 1 + 1.5 * torch.randn(2, 3, 7, 30, generator=generator("gradient"))
    llr[0, 0, :3] = 0
    inputs = (llr.requires_grad_(), *decoder.parameters())
    joined = torch.from_numpy(matrix).bool()
    others = joined[:, None] & ~torch.eye(30, dtype=torch.bool)  # [check, bit, other bit]
    messages = torch.zeros(3, 7, *joined.shape)
    for step in range(3):
        signs = torch.tanh(((llr + messages.sum(-2))[..., None, :] - messages) / 2)
        product = torch.where(others, signs[..., None, :], 1).prod(-1) * joined
        fresh = decoder.check_weight(step) * 2 * torch.atanh(product)
        messages = messages + decoder.check_damping(step) * (fresh - messages)
    expected = torch.autograd.grad(((llr + messages.sum(-2)) * probe).sum(), inputs)
    with plain_torch(plain):
        found = torch.autograd.grad((decoder(llr) * probe).sum(), inputs)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("plain", [True, False])
def test_a_backward_pass_keeps_little_more_than_the_messages(plain):
    decoder, kept = LdpcDecoder(LdpcCode(grow_parity_check(168, 84)), 10), []
    with plain_torch(plain), saved_tensors_hooks(lambda t: kept.append(t.numel()), lambda t: t):
        decoder(torch.ones(20, 168, requires_grad=True))
    assert sum(kept) < 1.5 * 10 * 20 * 3 * 168
