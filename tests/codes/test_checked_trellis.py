import pytest
import torch

from diffura.bits import bits_to_int, int_to_bits
from diffura.codes.checked_trellis import decode_checked
from diffura.codes.tail_biting import TailBitingCode
from diffura.kernels import plain_torch
from diffura.seeding import generator, random_bits


def problem(words):
    code, source = TailBitingCode([5, 7], 14), generator("checked", words)
    checks, bits = random_bits((14, 3), source), random_bits((words, 14), source)
    signs = 1.0 - 2 * code(bits)
    llr = 2 * (signs + 0.9 * torch.randn(signs.shape, generator=source)) / 0.81
    prior = torch.full((words, 8), 0.01).scatter(1, bits_to_int(bits @ checks % 2)[:, None], 1.0)
    return code, llr, checks, prior


def brute_force(code, llr, checks, prior):
    messages = int_to_bits(torch.arange(2**code.length), code.length)
    words, syndromes = code(messages).flatten(1).float(), bits_to_int(messages @ checks % 2)
    likelihood = (-llr.flatten(1) @ words.T).softmax(-1)
    weights = likelihood * prior[:, syndromes]
    posterior = ((weights @ (1 - words)) / (weights @ words)).log().view_as(llr)
    return posterior, torch.zeros_like(prior).index_add(1, syndromes, likelihood)


@torch.no_grad()
def test_the_checks_bring_bcjr_close_to_map():
    """Wrapping round the circle is not exact, so the measure is BCJR without the checks."""
    code, llr, checks, prior = problem(40)
    with plain_torch():
        extrinsic, syndromes = decode_checked(code, llr, checks, prior, 14)
    posterior, exact = brute_force(code, llr, checks, prior)

    def gap(extrinsic):
        return ((llr + extrinsic).sigmoid() - posterior.sigmoid()).abs().mean()

    assert gap(extrinsic) < gap(code.decode(llr, None).extrinsic) / 3
    assert (syndromes - exact).abs().mean() < 0.02


@pytest.mark.parametrize("words", [1, 19])
@torch.no_grad()
def test_the_kernel_is_the_torch_path(words):
    code, llr, checks, prior = problem(words)
    tuned = decode_checked(code, llr, checks, prior, 5)
    with plain_torch():
        plain = decode_checked(code, llr, checks, prior, 5)
    torch.testing.assert_close(tuned, plain, atol=5e-3, rtol=1e-3)
