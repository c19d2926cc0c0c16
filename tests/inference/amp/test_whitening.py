import warnings

import numpy as np
import pytest
import torch

from diffura.channels.multipath import tap_responses
from diffura.codebooks import DenseCodebook, GaussianCodebook
from diffura.errors import DiffuraWarning
from diffura.inference.activity.detectors import Slots
from diffura.inference.activity.edge import EdgeActivityDetector
from diffura.inference.activity.sparse_levels import sparse_levels
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import RayleighDenoiser, prior_llr
from diffura.inference.amp.whitening import whiten
from diffura.inference.power import power
from diffura.schemes import ccs
from diffura.seeding import complex_normal, generator
from tests.schemes.easy import assert_decodes

ROWS, COLUMNS, USERS = 40, 256, 5


def dictionary(kind, rows=ROWS, columns=COLUMNS):
    draw = complex_normal((rows, columns), generator("dictionary"))
    left, _, right = torch.linalg.svd(draw, full_matrices=False)
    return {
        "condition 100": left * torch.logspace(0, -2, rows) @ right,
        "condition 10000": left * torch.logspace(0, -4, rows) @ right,
        "mean": draw + 3,
        "uneven spike": draw + 4 * torch.outer(draw[:, -1], draw[-1]),
        "half rank": left[:, : rows // 2] @ right[: rows // 2],
        "rank 5": left[:, :5] @ right[:5],
        "copies": torch.cat([draw[:, 40:], 1j * draw[:, 40:80]], 1),
    }[kind]


def receive(codebook, n0, taps=1):
    x = torch.zeros(2, COLUMNS, 4 * taps, dtype=torch.cfloat)
    x[:, :USERS] = complex_normal((2, USERS, 4 * taps), generator("gains"))
    signal = (codebook(x).unflatten(2, (taps, 4)) * tap_responses(ROWS, taps)[..., None]).sum(2)
    return signal + n0**0.5 * complex_normal(signal.shape, generator("noise"))


def per_edge(codebook, slots):
    found = EdgeActivityDetector()(slots.y, codebook, torch.tensor(slots.n0), USERS / COLUMNS)
    return found.log_odds.sigmoid() * power(found.mean).mean(-1)


DETECTORS = [ccs.AMPDetector(), ccs.CovarianceDetector(), ccs.PursuitDetector(), per_edge]


@pytest.mark.parametrize("n0", [1e-4, 1e-9])
@pytest.mark.parametrize(
    "kind", ["condition 100", "condition 10000", "mean", "uneven spike", "half rank"]
)
@torch.no_grad()
def test_every_detector_finds_the_support_without_a_warning(kind, n0):
    codebook = DenseCodebook(dictionary(kind))
    assert codebook.revision == 1
    for detector in DETECTORS:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DiffuraWarning)
            energies = detector(codebook, Slots(receive(codebook, n0), n0, USERS))
        assert (energies > 0.05).nonzero()[:, 1].tolist() == 2 * list(range(USERS)), detector


@pytest.mark.parametrize(
    ("kind", "n0", "cause"),
    [
        ("rank 5", 1e-4, "5 of its 40"),
        ("copies", 1e-4, "near copies"),
        ("uneven spike", 1e-2, "hides"),
    ],
)
@pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
@torch.no_grad()
def test_every_detector_warns_where_whitening_cannot_help(kind, n0, cause):
    codebook = DenseCodebook(dictionary(kind))
    for detector in DETECTORS:
        with pytest.warns(DiffuraWarning, match=cause):
            detector(codebook, Slots(receive(codebook, n0), n0, USERS))


@pytest.mark.parametrize("size", [(8, 16), (40, 256), (100, 64), (64, 2048)])
def test_random_dictionaries_are_left_alone(size):
    draw = complex_normal(size, generator("dictionary"))
    for matrix in (draw, draw.real, draw.real.sign()):
        codebook = DenseCodebook(matrix)
        assert codebook.revision == 0 and (size[0] < 10 or codebook.twin_share == 0)


def test_the_filter_is_the_linear_mmse_one():
    codebook = DenseCodebook(dictionary("condition 100"))
    a, source = codebook.dense(), generator("residual")
    z = a @ complex_normal((COLUMNS, 4000), source) + 0.5 * complex_normal((ROWS, 4000), source)
    inverse = torch.linalg.inv(a @ a.mH + 0.25 * torch.eye(ROWS))
    gains = (a.conj() * (inverse @ a)).sum(0).real
    found = whiten(codebook.principal_axes(), z[None], 0.25)
    expected = inverse @ z / gains.mean()
    assert (found.residual[0] - expected).norm() < 0.02 * expected.norm()
    torch.testing.assert_close(found.strength[0], gains / gains.mean(), rtol=0.02, atol=0)
    assert float(found.noise.mean() * gains.mean()) == pytest.approx(1, rel=0.02)


@torch.no_grad()
def test_amp_whitens_across_the_taps_of_a_channel():
    codebook, prior = DenseCodebook(dictionary("condition 100")), prior_llr(USERS, COLUMNS)
    amp = MMVAMP(RayleighDenoiser(1.0), responses=tap_responses(ROWS, 2))
    llr = amp.llr(amp(codebook, receive(codebook, 1e-4, 2), 1e-4, prior), prior)
    assert (llr < 0).nonzero()[:, 1].tolist() == 2 * list(range(USERS))


@pytest.mark.parametrize("fading", [True, False])
@pytest.mark.parametrize("kind", ["condition 100", "mean"])
def test_blind_levels_are_found(kind, fading):
    codebook, source = DenseCodebook(dictionary(kind)), generator("levels")
    gains = complex_normal((3, USERS, 8), source) if fading else torch.full((3, USERS, 8), 1j)
    y = 2 * codebook.dense()[:, :USERS] @ gains + 0.05 * complex_normal((3, ROWS, 8), source)
    amplitude, noise, active = sparse_levels(codebook, y, fading)
    assert (abs(amplitude), noise, active) == pytest.approx((2, 0.05**2, USERS), rel=0.2)


def test_a_trained_dictionary_gets_a_gradient_and_fresh_axes():
    codebook = DenseCodebook(dictionary("mean"), trainable=True)
    amp = MMVAMP(RayleighDenoiser(1.0), AMPSettings(3))
    amp(codebook, receive(codebook, 1e-3), 1e-3, 4.0).mean.abs().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in codebook.parameters())
    codebook.dictionary.assign(GaussianCodebook(ROWS, COLUMNS).dictionary)
    assert codebook.principal_axes().powers.max() < 3 * COLUMNS / ROWS


@pytest.mark.parametrize(
    ("words", "size"),
    [
        ("scheme=cw_gabor scheme.symbol_bits=6 scheme.length=67 users=3", (67, 320)),
        ("scheme=cs_ldpc scheme.preamble_bits=9 scheme.preamble_length=48 users=6", (48, 512)),
    ],
)
def test_a_scheme_decodes_on_an_ill_conditioned_file(tmp_path, words, size):
    np.save(tmp_path / "a.npy", dictionary("condition 100", *size).numpy())
    assert_decodes(f"{words} codebook=file codebook.path='{tmp_path}/a.npy' ebn0_db=30", 2)
