import binascii

import pytest
import torch

from diffura.bits import bits_to_int, int_to_bits
from diffura.codes.crc import CRC, POLYNOMIALS
from diffura.errors import DiffuraError
from diffura.seeding import generator, random_bits


def test_sixteen_bits_match_the_standard_library():
    text = b"123456789"
    word = CRC(72, 16)(int_to_bits(torch.tensor(list(text)), 8).flatten())
    assert bits_to_int(word[72:]) == binascii.crc_hqx(text, 0)


@pytest.mark.parametrize("check_bits", POLYNOMIALS)
def test_words_pass_and_single_errors_fail(check_bits):
    crc = CRC(30, check_bits)
    words = crc(random_bits((5, 30), generator("crc")))
    assert not crc.syndrome(words).any()
    assert torch.equal(crc.syndrome(words[:, :11]), crc.syndrome(words[:, 11:], start=11))
    flipped = words[0] ^ torch.eye(30 + check_bits, dtype=torch.long)
    assert crc.syndrome(flipped).all() == (check_bits > 0)


def test_a_size_without_a_polynomial_is_refused():
    with pytest.raises(DiffuraError, match="crc_bits"):
        CRC(30, 13)


@pytest.mark.parametrize(
    ("name", "powers"),  # TS 38.212, 5.1
    [
        ("5g", [6, 5, 0]),
        ("5G", [11, 10, 9, 5, 0]),
        ("crc16", [16, 12, 5, 0]),
        ("CRC24A", [24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0]),
        ("crc24b", [24, 23, 6, 5, 1, 0]),
        ("5g", [24, 23, 21, 20, 17, 15, 13, 12, 8, 4, 2, 1, 0]),
    ],
)
def test_every_form_of_a_polynomial_matches_long_division(name, powers):
    size, bits = powers[0], random_bits((4, 30), generator("crc"))
    rest = torch.nn.functional.pad(bits, (0, size))
    for at in range(30):
        rest[:, [at + size - power for power in powers]] ^= rest[:, [at]]
    number = sum(2**power for power in powers)
    coefficients = [int(power in powers) for power in range(size, -1, -1)]
    for form in (name, powers, number, number - 2**size, hex(number), coefficients):
        assert CRC(30, size, form)(bits)[:, 30:].equal(rest[:, 30:])


@pytest.mark.parametrize(
    ("polynomial", "cause"),
    [("crc11", "crc_bits is 11"), ("5g", "6, 11, 16 or 24"), (0x106, "constant"), ("x", "powers")],
)
def test_a_polynomial_that_does_not_fit_is_refused(polynomial, cause):
    with pytest.raises(DiffuraError, match=cause):
        CRC(30, 8, polynomial)
