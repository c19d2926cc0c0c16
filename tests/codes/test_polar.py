import functools

import numpy as np
import pytest
import torch

from diffura.bits import int_to_bits
from diffura.codes.polar import PolarCode
from diffura.codes.polar_5g import RELIABILITY_ORDER
from diffura.codes.polar_construction import mean_llrs
from diffura.codes.polar_decoder import PolarDecoder
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.kernels import plain_torch
from diffura.seeding import generator, random_bits

both_paths = pytest.mark.parametrize("plain", [False, True], ids=["kernel", "torch"])


def noisy(code, words, variance):
    source = generator("polar", code.length)
    bits = random_bits((words, code.message_bits), source)
    noise = torch.randn(words, code.length, generator=source)
    return bits, 2 * (1 - 2 * code.encode(bits) + variance**0.5 * noise) / variance


def kronecker(length):
    return functools.reduce(np.kron, [np.array([[1, 0], [1, 1]])] * (length.bit_length() - 1))


pytestmark = pytest.mark.filterwarnings("ignore:frozen leaves input 0")  # of the random codes


def random_code(length, message_bits, crc_bits):
    order = torch.randperm(length, generator=generator("frozen", length))
    return PolarCode(length, message_bits, crc_bits, order[message_bits + crc_bits :].tolist())


def test_encoding_is_the_product_with_rows_of_the_kronecker_power():
    code = random_code(32, 9, 4)
    bits = random_bits((3, 5, 9), generator(0))
    rows = np.delete(kronecker(32), code.frozen, 0)
    assert np.array_equal(code.encode(bits), code.crc(bits).numpy() @ rows % 2)
    assert torch.equal(code.inputs(code.encode(bits)), code.crc(bits))


def test_the_construction_follows_sampled_density_evolution():
    assert PolarCode(8, 4).frozen == [0, 1, 2, 4]  # the extended Hamming code
    llrs = 4 + 8**0.5 * np.random.default_rng(0).standard_normal((1, 2**18))
    for _ in range(3):
        first, second = np.split(llrs, 2, 1)
        checked = np.logaddexp(0, first + second) - np.logaddexp(first, second)
        llrs = np.stack([checked, first + second], 1).reshape(2 * len(llrs), -1)
    assert mean_llrs(8, 10 * np.log10(2)) == pytest.approx(llrs.mean(1), rel=0.08)
    for snr_db in (-60, 60):
        means = mean_llrs(4096, snr_db)
        assert np.isfinite(means).all()
        assert (means[::2] <= means[1::2]).all()


@both_paths
@pytest.mark.parametrize(
    "code", [PolarCode(32, 7), PolarCode(16, 4, 3), random_code(64, 5, 2), PolarCode(2, 2)]
)
def test_a_full_list_is_maximum_likelihood(code, plain):
    messages = int_to_bits(torch.arange(2**code.message_bits), code.message_bits)
    _, llr = noisy(code, 200, 3.0)
    with plain_torch(plain):
        decision = PolarDecoder(code, 128)(llr)
    assert torch.equal(decision.bits, messages[(llr @ code.encode(messages).float().T).argmin(1)])
    assert decision.passed.all()


@both_paths
@pytest.mark.parametrize("size", [1, 3, 8])
def test_a_short_list_keeps_the_likeliest_prefixes(size, plain):
    code = PolarCode(16, 9)
    inputs = int_to_bits(torch.arange(2**16), 16).numpy()
    _, llr = noisy(code, 20, 1.5)
    with plain_torch(plain):
        decided = PolarDecoder(code, size)(llr).bits
    likelihoods = np.exp(-llr.double().numpy() @ (inputs @ kronecker(16) % 2).T)
    for likelihood, bits in zip(likelihoods, decided, strict=True):
        paths = [0]
        for at in range(16):
            of_prefix = likelihood.reshape(2 ** (at + 1), -1).sum(1)
            grown = [2 * path + bit for path in paths for bit in range(2 - (at in code.frozen))]
            paths = sorted(grown, key=lambda path: -of_prefix[path])[:size]
        assert inputs[paths[0], code.positions].tolist() == bits.tolist()


@pytest.mark.parametrize("size", [5, 32, 50, (2, 20)])
def test_the_kernel_agrees_with_the_definition(size):
    decoder = PolarDecoder(PolarCode(256, 60, 11), size)
    _, llr = noisy(decoder.code, 60, 2.2)
    fused = decoder(llr)
    with plain_torch():
        plain = decoder(llr)
    assert 5 < fused.passed.sum() < 55
    assert ((fused.bits != plain.bits).any(1) | (fused.passed != plain.passed)).sum() <= 1


def test_a_growing_list_decodes_what_the_long_one_does():
    code = PolarCode(128, 40, 16)
    bits, llr = noisy(code, 300, 1.1)
    short, grown, long = (
        int((PolarDecoder(code, size)(llr).bits != bits).any(1).sum()) for size in (1, (1, 32), 32)
    )
    assert abs(grown - long) <= 1
    assert long < short / 2


@both_paths
def test_erasures_infinities_and_odd_shapes(plain):
    code = PolarCode(64, 20, 8)
    decoder, bits = PolarDecoder(code, 12), random_bits((2, 20, 20), generator(1))
    erased = torch.rand(2, 20, 64, generator=generator(2)) < 0.3
    llr = (torch.inf * (1 - 2 * code.encode(bits))).masked_fill(erased, 0)
    with plain_torch(plain):
        for dtype in (torch.float16, torch.float32, torch.float64):
            assert torch.equal(decoder(llr.to(dtype)).bits, bits)
        assert decoder(torch.zeros(64)).bits.shape == (20,)
        assert decoder(torch.zeros(0, 64)).passed.shape == (0,)


def test_the_wrong_words_are_those_of_sionna():
    # From PolarSCLDecoder(frozen, 64, 8) of Sionna 2.2. benchmarks/polar.py runs both afresh.
    theirs = {
        2, 4, 5, 6, 13, 18, 19, 23, 27, 32, 34, 35, 36, 37, 47, 50, 60, 63, 66, 72, 73, 79, 82,
        84, 85, 86, 95, 96, 98, 102, 106, 113, 116, 122, 125, 133, 134, 136, 138, 145, 154, 160,
        163, 169, 172, 174, 181, 183, 190, 199, 203, 210, 213, 214, 216, 223, 239, 244, 250, 256,
        265, 267, 270, 271, 277, 282, 291, 294, 297,
    }  # fmt: skip
    code = PolarCode(64, 32)
    bits, llr = noisy(code, 300, 0.8)
    ours = (PolarDecoder(code, 8)(llr).bits != bits).any(1).nonzero()[:, 0]
    assert len({*ours.tolist()} ^ theirs) <= 3


def test_every_form_of_a_frozen_set_gives_the_same_code():
    for message_bits in (64, 40):
        frozen = np.array(PolarCode(128, message_bits).frozen)
        mask = np.isin(np.arange(128), frozen)
        order = np.argsort(~mask, kind="stable")
        lists = [frozen[None] * 1.0, frozen[::-1, None], {*frozen}, torch.tensor(frozen)]
        orders = [order, order[::-1], order + 1, np.stack([order, order + 128], 1).ravel()]
        for form in (*lists, mask, ~mask, mask[None] * 1, *orders):
            assert PolarCode(128, message_bits, frozen=form).frozen == frozen.tolist()
        with pytest.warns(DiffuraWarning, match="counted from 1"):
            assert PolarCode(128, message_bits, frozen=frozen + 1).frozen == frozen.tolist()
        with pytest.raises(DiffuraError, match="inputs that are not frozen"):
            PolarCode(128, message_bits, frozen=np.flatnonzero(~mask))
    with pytest.warns(DiffuraWarning, match="leaves input 0"):
        assert PolarCode(8, 6, frozen=[1, 6]).frozen == [1, 6]


def test_the_order_of_5g():
    assert PolarCode(32, 20, frozen="5g").frozen == [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 16, 17]
    place = np.argsort(RELIABILITY_ORDER)
    assert sorted(RELIABILITY_ORDER) == list(range(1024))
    assert all((place <= place[np.arange(1024) | 1 << bit]).all() for bit in range(10))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PolarCode(48, 8), "power of 2"),
        (lambda: PolarCode(16, 8, 16), "cannot hold"),
        (lambda: PolarCode(4, 2, frozen=[0, 0]), "2 different inputs"),
        (lambda: PolarCode(4, 2, frozen=[0, 4]), "2 different inputs"),
        (lambda: PolarCode(4, 2, frozen=["0", "1"]), "2 different inputs"),
        (lambda: PolarCode(4, 2, frozen=[0, 1], design_snr_db=0), "not both"),
        (lambda: PolarCode(4, 2, frozen=[1, 1, 1, 0]), "mask marks 3"),
        (lambda: PolarCode(4, 2, frozen=[0.1, 0.4, 0.5, 0.9]), "argsort"),
        (lambda: PolarCode(4, 2, frozen=[0, 1, 2, 7]), "not a reliability order"),
        (lambda: PolarCode(4, 2, frozen=[[0, 1], [2, 3]]), "table of shape"),
        (lambda: PolarCode(2048, 2, frozen="5g"), "up to 1024"),
        (lambda: PolarCode(4, 2).encode(torch.zeros(3)), "must have shape"),
        (lambda: PolarDecoder(PolarCode(4, 2), 0), "list_size"),
        (lambda: PolarDecoder(PolarCode(4, 2), (1, 2)), "with a CRC"),
        (lambda: PolarDecoder(PolarCode(4, 2, 1), (2, 1)), "must rise"),
        (lambda: PolarDecoder(PolarCode(4, 2))(torch.zeros(5)), "must have shape"),
        (lambda: PolarDecoder(PolarCode(4, 2))(torch.full((4,), torch.nan)), "NaN"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(DiffuraError, match=message):
        make()
