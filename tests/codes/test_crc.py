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
