import pytest

from diffura import conventions


def test_the_papers_axes():
    assert conventions.snr_db(16.08, 70, 71 * 40) == pytest.approx(0, abs=0.005)
    power, length, bits, n0 = 1.2, 1600, 96, 1  # (5) of the CS-LDPC paper: LP / 2B = 10
    ours = conventions.ebn0_db_from_noise(n0 / (length * power / bits))
    assert conventions.cs_ldpc_paper_ebn0_db(ours) == pytest.approx(10)


def test_noise_variance_and_its_inverse():
    assert conventions.noise_variance(10) == pytest.approx(0.1)
    assert conventions.ebn0_db_from_noise(conventions.noise_variance(-3.5)) == pytest.approx(-3.5)
