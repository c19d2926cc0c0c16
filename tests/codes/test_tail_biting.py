import itertools

import pytest
import torch

from diffura.bits import int_to_bits
from diffura.codes.tail_biting import TailBitingCode
from diffura.codes.trellis import LEAK
from diffura.errors import DiffuraError
from diffura.kernels import plain_torch
from diffura.seeding import generator, random_bits

TWELVE = [21, 23, 25, 27, 31, 33, 35, 37, 23, 25, 27, 31]


def noisy_llr(code, words, deviation):
    source = generator("llr", words)
    bits = random_bits((words, code.length), source)
    signs = 1.0 - 2 * code(bits)
    return bits, 2 * (signs + deviation * torch.randn(signs.shape, generator=source)) / deviation**2


def brute_force(code, llr):
    messages = int_to_bits(torch.arange(2**code.length), code.length)
    words = code(messages)
    scores = torch.nn.functional.logsigmoid(llr[:, None] * (1 - 2 * words)).sum((-2, -1))
    weights = scores.double().softmax(-1)

    def marginal(bits):
        one = weights @ bits.flatten(1).double()
        return ((1 - one) / one).log().reshape(len(llr), *bits.shape[1:])

    return marginal(words) - llr, marginal(messages), scores.logsumexp(-1).double()


def test_an_impulse_gives_the_generators_round_the_circle():
    impulse = torch.zeros(10, dtype=torch.long)
    impulse[6] = 1
    word = TailBitingCode([133, 171], 10)(impulse).roll(-6, 0)
    assert word.T.tolist() == [[1, 0, 1, 1, 0, 1, 1, 0, 0, 0], [1, 1, 1, 1, 0, 0, 1, 0, 0, 0]]


@pytest.mark.parametrize("generators", [[5, 7], [23, 33], [13, 15, 17], [5, 7, 7, 7], TWELVE])
def test_bcjr_is_brute_force_map(generators):
    code = TailBitingCode(generators, 9).double()
    llr = noisy_llr(code, 6, 1.2 * (len(generators) / 2) ** 0.5)[1].double()
    for ours, exact in zip(code.decode(llr, None), brute_force(code, llr), strict=True):
        torch.testing.assert_close(ours, exact)


def test_wrapping_round_comes_close_to_map():
    code = TailBitingCode([23, 33], 64)
    _, llr = noisy_llr(code, 20, 0.8)
    wrapped, exact = code.decode(llr, 32), code.decode(llr, None)
    assert (wrapped.information.sigmoid() - exact.information.sigmoid()).abs().mean() < 1e-3
    assert (wrapped.log_evidence - exact.log_evidence).abs().median() < 0.01


@pytest.mark.parametrize(
    ("generators", "length", "wrap"),
    [
        ([561, 753], 64, 32),
        ([23, 33], 11, 25),
        ([5, 7], 8, 0),
        ([3, 3], 5, 1),
        ([557, 663, 711], 20, 9),
        ([5, 7, 7, 7], 9, 4),
        (TWELVE, 10, 6),
    ],
)
def test_the_kernel_agrees_with_torch(generators, length, wrap):
    code = TailBitingCode(generators, length)
    _, llr = noisy_llr(code, 19, (len(generators) / 2) ** 0.5)
    with torch.no_grad():
        tuned = code.decode(llr, wrap)
        with plain_torch():
            plain = code.decode(llr, wrap)
    for ours, reference in zip(tuned, plain, strict=True):
        torch.testing.assert_close(ours, reference, atol=2e-3, rtol=1e-4)


def literal_sweep(weights, branches, start, last):
    """The recursion with dense transition matrices, left to autograd."""
    states, metrics, totals = start.shape[1], [start[..., None].expand(-1, -1, -1, 3)], []
    for step in weights:
        matrix = weights.new_zeros(2, states, states, 3)
        for oldest, direction, newest, b in itertools.product(*map(range, branches.shape)):
            kind = branches[oldest, direction, newest, b]
            matrix[direction, b + newest * states // 2, 2 * b + oldest] = step[kind]
        metric = torch.einsum("dtfw,dfsw->dtsw", matrix, metrics[-1]) + LEAK
        totals.append(metric.sum((1, 2), keepdim=True))
        metrics.append(metric / totals[-1])
    return torch.stack(metrics[-last - 1 :]), torch.stack(totals[-last:])


@pytest.mark.parametrize(
    ("generators", "wrap"), [([23, 33], 4), ([5, 7], None), ([3, 3], 9), ([13, 15, 17], 3)]
)
def test_the_backward_pass_is_autograds(generators, wrap, monkeypatch):
    code = TailBitingCode(generators, 7).double()
    llr = noisy_llr(code, 3, 1.0)[1].double().requires_grad_()

    def derivatives():
        loss = sum(part.sin().sum() for part in code.decode(llr, wrap))
        (first,) = torch.autograd.grad(loss, llr, create_graph=True)
        return loss, first, *torch.autograd.grad(first.square().sum(), llr)

    fused = derivatives()
    monkeypatch.setattr("diffura.codes.tail_biting.sweep", literal_sweep)
    torch.testing.assert_close(fused, derivatives())


@pytest.mark.parametrize("size", [0.0, 10.0, 1e6])
def test_erased_and_saturated_input_stays_finite(size):
    code = TailBitingCode([23, 33], 30)
    llr = (size * torch.randn(4, 30, 2, generator=generator("junk"))).requires_grad_()
    sum(part.sum() for part in code.decode(llr, 16)).backward()
    assert llr.grad.isfinite().all()
    with torch.no_grad():
        assert all(part.isfinite().all() for part in code.decode(llr, 16))


@pytest.mark.parametrize(
    "generators", [[561], [568, 753], [23, 753], [22, 33], [23, 33, 36], [7] * 33, "57", [5.0, 7]]
)
def test_bad_generators_are_refused(generators):
    with pytest.raises(DiffuraError, match="generators"):
        TailBitingCode(generators, 20)
