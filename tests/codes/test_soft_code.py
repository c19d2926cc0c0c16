"""The contract of `SoftCode`, for the shipped codes and for one of a user's."""

import math
from functools import partial

import pytest
import torch
from torch.nn.functional import logsigmoid

from diffura import DiffuraError
from diffura.codes import SoftCode, SoftConvolutional, SoftLdpc, SoftPolar
from diffura.codes.soft_code import build_code
from diffura.kernels import plain_torch


class Repetition(SoftCode):
    """All that a user has to write."""

    def encode(self, bits):
        return bits.tile(self.length // self.dimension)

    def forward(self, llr):
        copies = llr.unflatten(-1, (-1, self.dimension))
        return (copies.sum(-2, keepdim=True) - copies).flatten(-2)


FAMILY = {
    "ldpc": partial(SoftLdpc, 20, 60, steps=8),
    "convolutional": partial(SoftConvolutional, 20, 55, [13, 15, 17]),
    "polar": partial(SoftPolar, 20, 54, 4, 3),
    "own": partial(Repetition, 10, 60),
}
TREE = [[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, 1]]
EXACT = {
    "ldpc without cycles": partial(SoftLdpc, 5, 8, parity_check=TREE),
    "convolutional": partial(SoftConvolutional, 5, 10, [5, 7], None),
    "convolutional, punctured": partial(SoftConvolutional, 5, 13, [5, 7, 7], None),
    "convolutional, repeated": partial(SoftConvolutional, 5, 17, [5, 7], None),
    "polar": partial(SoftPolar, 5, 16, 32, 0),
    "polar with a CRC": partial(SoftPolar, 5, 16, 128, 2),
    "polar, punctured": partial(SoftPolar, 5, 13, 32, 0),
    "polar, shortened": partial(SoftPolar, 5, 11, 32, 0),
    "polar, repeated": partial(SoftPolar, 5, 18, 32, 0),
}
family = pytest.mark.parametrize("make", FAMILY.values(), ids=FAMILY)


def sent(code, *shape, sigma=0.6):
    source = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (*shape, code.dimension), generator=source)
    noise = torch.randn(*shape, code.length, generator=source)
    return bits, 2 * (1 - 2 * code.encode(bits) + sigma * noise) / sigma**2


def brute_force(code, llr):
    messages = torch.cartesian_prod(*[torch.arange(2)] * code.dimension)
    words = code.encode(messages)
    scores = logsigmoid((1 - 2 * words) * llr[:, None].double()).sum(-1)
    zero, one = (scores[..., None].where(words == bit, -math.inf).logsumexp(1) for bit in (0, 1))
    return (zero - one - llr).float(), scores.logsumexp(1).float(), messages[scores.argmax(1)]


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("make", EXACT.values(), ids=EXACT)
def test_tiny_codes_match_brute_force(make, plain):
    code = make()
    llr = sent(code, 40, sigma=1.2)[1]
    extrinsic, evidence, likeliest = brute_force(code, llr)
    with torch.no_grad(), plain_torch(plain):
        result = code.infer(llr)
        torch.testing.assert_close(code(llr), extrinsic, atol=2e-3, rtol=0)
        assert (code.decide(llr) == likeliest).all(-1).sum() >= 36
    torch.testing.assert_close(tuple(result), (extrinsic, evidence), atol=2e-3, rtol=0)


@family
def test_the_algebra_follows_from_encode(make):
    code = make()
    bits = sent(code, 2, 5)[0]
    words = code.encode(bits)
    assert words.dtype == torch.int64
    assert words.equal((bits.float() @ code.generator).long() % 2)
    assert code.message(words).equal(bits)
    assert code.is_codeword(words > 0).all()
    assert not code.is_codeword(words ^ torch.eye(code.length).long()[:5]).any()
    assert not [name for name in code.state_dict() if "check_" not in name]


@family
def test_decoding_on_both_paths(make):
    code = make()
    bits, llr = sent(code, 3, 4)
    results = []
    for plain in (False, True):
        with torch.no_grad(), plain_torch(plain):
            result, messages = code.infer(llr), code.start(3, 4)
            for step in range(8):
                messages = code.iterate(llr, messages, [step])
            assert code.decide(llr).equal(bits)
            assert code.decide(llr[:0]).shape == (0, 4, code.dimension)
        soft = (messages.extrinsic / 2).tanh()
        torch.testing.assert_close(soft, (result.extrinsic / 2).tanh(), atol=1e-3, rtol=0)
        assert messages.take_frames(torch.tensor([2])).extrinsic.equal(messages.extrinsic[2:])
        results.append((soft, result.log_evidence))
    torch.testing.assert_close(*results, atol=5e-3, rtol=0)


@family
def test_the_evidence_of_erasures_and_of_a_sure_codeword(make):
    code = make()
    signs = 1.0 - 2 * code.encode(sent(code)[0])
    with torch.no_grad():
        evidence = code.infer(torch.stack([0 * signs, 12 * signs])).log_evidence
    expected = [(code.dimension - code.length) * math.log(2), 0]
    assert evidence.tolist() == pytest.approx(expected, abs=0.02)


@family
def test_known_and_erased_bits(make):
    code = make()
    bits, llr = sent(code, 4)
    llr[:, ::3], llr[:, 1::9] = math.inf * (1 - 2 * code.encode(bits)[:, ::3]), 0
    with torch.no_grad():
        assert all(each.isfinite().all() for each in code.infer(llr))
        assert isinstance(code, Repetition) or code(llr).isfinite().all()
        assert code.decide(llr).equal(bits)


@family
def test_the_gradient_of_the_evidence_is_the_posterior_less_the_channel(make):
    code = make()
    llr = sent(code, 6, sigma=0.5)[1].requires_grad_()
    result = code.infer(llr)
    (gradient,) = torch.autograd.grad(result.log_evidence.sum(), llr)
    expected = (llr + result.extrinsic).sigmoid() - llr.sigmoid()
    torch.testing.assert_close(gradient, expected, atol=0.05, rtol=0)
    (gradient,) = torch.autograd.grad(code(llr.flip(-1) / 4).sum(), llr)
    assert gradient.isfinite().all()
    assert gradient.any()


@family
@pytest.mark.parametrize("hooked", [False, True])
def test_a_replaced_forward_is_what_runs(make, hooked):
    bits, llr = sent(make(), 4)
    lie = -2 * llr + torch.randn(llr.shape, generator=torch.Generator().manual_seed(1))
    if hooked:
        code = make()
        code.register_forward_hook(lambda *_: lie)
    else:
        code = type("Liar", (make.func,), {"forward": lambda *_: lie})(*make.args, **make.keywords)
    with torch.no_grad():
        assert code.infer(llr).extrinsic.equal(lie)
        assert code.iterate(llr, code.start(4), [0]).extrinsic.equal(lie)
        assert not code.decide(llr).equal(bits)


def test_a_short_list_estimates_the_evidence_without_bias():
    code = SoftPolar(10, 26, list_size=2, crc_bits=0)
    llr = sent(code, 200, sigma=1.6)[1]
    with torch.no_grad():
        error = code.infer(llr).log_evidence - brute_force(code, llr)[1]
    assert abs(error.mean()) < 0.15
    assert error.std() < 0.5


@pytest.mark.parametrize("kind", [SoftLdpc, SoftConvolutional, SoftPolar])
@pytest.mark.parametrize("sizes", [(86, 344), (84, 168), (33, 100), (31, 131), (40, 64), (9, 130)])
def test_the_defaults_fit_any_length(kind, sizes):
    code = kind(*sizes)
    bits, llr = sent(code, 5, sigma=0.4)
    with torch.no_grad():
        assert code.message(code(llr) + llr < 0).equal(bits)


def test_faulty_codes_are_refused():
    def variant(**methods):
        return type("Mine", (Repetition,), methods)(3, 6)

    for call, cause in [
        (lambda: variant(encode=lambda _, bits: 1 - bits.tile(2)).generator, "not linear"),
        (lambda: variant(encode=lambda _, bits: 0 * bits.tile(2)).generator, "two messages"),
        (lambda: variant(encode=lambda _, bits: bits).generator, "Mine.encode must have shape"),
        (lambda: variant(forward=lambda _, x: x[1:]).infer(torch.ones(6)), "Mine.forward must"),
        (lambda: build_code(lambda *_: Repetition(3, 6), 3, 9), "3 message bits in 9"),
        (lambda: build_code(torch.nn.Linear, 3, 9), "SoftCode, not a Linear"),
        (lambda: SoftLdpc(4, 8, parity_check=TREE), "carries 5 message bits"),
        (lambda: SoftPolar(6, 8, crc_bits=3), "cannot hold"),
    ]:
        with pytest.raises(DiffuraError, match=cause):
            call()
