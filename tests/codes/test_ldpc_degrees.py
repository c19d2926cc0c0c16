"""Codes that follow a degree distribution, and their analysis."""

import hashlib

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.codes.ldpc_degrees import LearnableLdpcCode, grow_from_counts, whole_bits
from diffura.codes.ldpc_exit import Ensemble, doubt, information, snr_of
from diffura.codes.ldpc_finite import curves_of
from diffura.codes.ordered_statistics import search_codeword
from diffura.errors import DiffuraError
from diffura.seeding import generator, random_bits

LOW_RATE = (60, 40, 10, 10, 20, 10)


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_whole_bits_are_the_nearest_that_add_up():
    assert whole_bits([0.0, 0.5, 0.26, 0.24], 10) == (0, 5, 3, 2)
    assert sum(whole_bits([1 / 3] * 3, 100)) == 100


@pytest.mark.parametrize("counts", [(0, 0, 150), (0, 90, 30, 0, 0, 30), LOW_RATE])
def test_the_grown_matrix_has_the_degrees_and_no_four_cycles(counts):
    matrix = torch.tensor(grow_from_counts(counts, 110, 0)).long()
    assert matrix.sum(0).bincount()[1:].tolist() == list(counts)
    assert (matrix.T @ matrix).triu(1).max() == 1


def test_a_code_is_the_same_on_every_machine():
    digest = hashlib.sha256(grow_from_counts(LOW_RATE, 110, 0).tobytes()).hexdigest()
    assert digest[:12] == "f0b8ed956633"


def test_the_code_follows_its_degrees():
    code, bits = LearnableLdpcCode(150, 40, [0, 0, 1]), random_bits((5, 40), generator("bits"))
    with torch.no_grad():
        code.degrees.raw.zero_()[:6] = torch.tensor(LOW_RATE) / 150
    words, matrix = code.encode(bits), torch.tensor(grow_from_counts(LOW_RATE, 110, 0)).long()
    assert not (words @ matrix.T % 2).any() and torch.equal(code.message(words), bits)


def test_too_many_bits_of_degree_one_are_refused():
    with pytest.raises(DiffuraError, match="degree 1"):
        LearnableLdpcCode(100, 50, [0.6, 0, 0.4])


@pytest.mark.parametrize("snr", [0.1, 0.7, 3.0])
def test_the_gaussian_functions_are_their_integrals(snr):
    def mean(function):
        llr = norm(2 * snr, 2 * snr**0.5)
        return quad(lambda x: llr.pdf(x) * function(double(x)).item(), -40, 40)[0]

    told = 1 - mean(lambda llr: (1 + (-llr).exp()).log2())
    assert information(double(snr)).item() == pytest.approx(told, abs=2e-3)
    assert snr_of(double(told)).item() == pytest.approx(snr, rel=0.02)
    assert doubt(double(snr)).item() == pytest.approx(mean(lambda x: 1 - (x / 2).tanh()), abs=2e-3)


def test_the_regular_ensemble_has_its_known_threshold():
    """Richardson and Urbanke (2001) give the (3, 6) code 1.11 dB; at rate 1/2 that is the SNR."""
    ensemble = Ensemble.of(double(0, 0, 1), double(0.5)[0])
    below, above = ensemble.extrinsic(10 ** (double(1.0, 1.25) / 10), 300)[:, 2]
    assert below < 2 and above > 20


@pytest.mark.parametrize(
    ("fractions", "snr"), [((0, 0, 1), 0.8), ((0.3, 0.3, 0.1, 0.1, 0.1, 0.1), 0.62)]
)
@torch.no_grad()
def test_the_finite_length_curve_is_within_half_a_db_of_simulation(fractions, snr):
    code = LearnableLdpcCode(258, 86, fractions)
    llr = 2 * snr + 2 * snr**0.5 * torch.randn(400, 258, generator=generator("finite"))
    guess = LdpcDecoder(code, 20)(llr)
    lost = search_codeword(code, llr, guess[:, None])[0].any(-1).float().mean()
    curves = curves_of(double(*fractions), double(258)[0], 86)
    luck = (curves.luck**0.5 * torch.randn(4000, generator=generator("luck"))).exp()

    def predicted(db):
        places = torch.searchsorted(curves.snr, snr * 10 ** (db / 10) * luck.double())
        return curves.errors.clamp_max(1)[places].mean()

    assert lost > 0.02 and predicted(0.5) < lost < predicted(-0.5)
