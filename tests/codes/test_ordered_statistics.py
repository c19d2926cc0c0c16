import itertools

import torch

from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.codes.ordered_statistics import nearby_codewords, search_codeword
from diffura.kernels import plain_torch
from diffura.seeding import generator


def test_the_search_finds_the_brute_force_ml_word_of_a_small_code():
    code = LdpcCode(grow_parity_check(24, 8, [2, 3]))
    words = code.encode(torch.tensor(list(itertools.product((0, 1), repeat=8))))
    noise = torch.randn(40, 24, generator=generator("search"))
    for llr in 2 * (1 - 2 * words[100:140] + noise):
        word, _ = search_codeword(code, llr, llr[None])
        assert torch.equal(word.long(), words[((1 - 2.0 * words) @ llr).argmax()])


def test_the_odds_tell_a_noisy_codeword_from_noise():
    code = LdpcCode(grow_parity_check(168, 84))
    noise = torch.randn(168, generator=generator("odds"))
    noisy, empty = 4 * (1 + noise / 2**0.5), 4 * noise
    word, odds = search_codeword(code, noisy, torch.stack([empty, noisy]))
    assert not word.any() and odds > 3
    assert search_codeword(code, empty, empty[None])[1] < 0


def test_a_batch_of_long_words_is_repaired_from_two_confident_errors_each():
    code, source = LdpcCode(grow_parity_check(168, 84)), generator("batch")
    words = code.encode(torch.randint(2, (2, 5, 84), generator=source))
    llr = (1 - 2.0 * words) * (1 + torch.rand(words.shape, generator=source))
    wrong = torch.rand(words.shape, generator=source).argsort()[..., :2]
    llr = llr.scatter(-1, wrong, -3 * llr.gather(-1, wrong))
    assert torch.equal(search_codeword(code, llr, llr[..., None, :])[0].long(), words)


@torch.no_grad()
def test_the_nearby_words_are_the_best_within_two_flips_of_the_reliable_bits():
    code = LdpcCode(grow_parity_check(40, 9, [2, 3]))
    signs = 1 - 2.0 * code.encode(torch.tensor(list(itertools.product((0, 1), repeat=9))))
    llr, guesses = torch.randn(2, 6, 40, generator=generator("nearby"))
    guesses[:, code.message_positions] *= 1e4
    flips = (signs * guesses[:, None] < 0)[..., code.message_positions].sum(-1)
    expected = signs[torch.where(flips <= 2, llr @ signs.T, -torch.inf).topk(5).indices]
    for plain in (True, False):
        with plain_torch(plain):
            assert torch.equal(nearby_codewords(code, llr, guesses, 5), expected)
