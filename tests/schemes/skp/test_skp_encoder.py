import pytest
import torch

import diffura
from diffura.channels import AWGN
from diffura.errors import DiffuraError
from diffura.schemes.skp import SKPEncoder, table_one
from diffura.seeding import generator, random_bits


@pytest.mark.parametrize(
    ("users", "pattern_bits", "rows", "length", "states"),
    [
        (25, 37, 220, 68, 256),
        (125, 37, 220, 68, 256),
        (126, 30, 192, 78, 256),
        (175, 23, 174, 86, 256),
        (250, 16, 160, 93, 64),
        (300, 16, 160, 93, 16),
    ],
)
def test_table_one(users, pattern_bits, rows, length, states):
    encoder = SKPEncoder(table_one(users))
    sizes = encoder.index.bits, encoder.rows, encoder.length, encoder.code.states
    assert sizes == (pattern_bits, rows, length, states)
    bits = random_bits((1, 3, 100), generator("bits"))
    x = encoder(bits)
    torch.testing.assert_close(x.abs().square().sum(-1), torch.full((1, 3), 100.0))
    pattern, symbols = encoder.factors(bits[0, 0])
    expected = encoder.amplitude * torch.kron(pattern, symbols)
    torch.testing.assert_close(x[0, 0, : rows * length], expected)
    assert (symbols[: encoder.references] == symbols[0]).all()


def test_the_link_sends_the_sum_of_the_codewords():
    link = diffura.build("scheme=skp", "users=4", "channel.antennas=2", "scheme.generators=[23,33]")
    frames = link.simulate(100, [0])
    expected = AWGN(2).superpose(link.encoder(frames.bits), frames.gains)
    torch.testing.assert_close(frames.y, expected, atol=1e-4, rtol=0)
    assert link.encoder.code.states == 16


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("channel=rayleigh", "needs channel=awgn"),
        ("users=5000", "users must be"),
        ("scheme.segment_length=60", "do not fit"),
        ("scheme.message_bits=30 scheme.segment_length=44", "must exceed"),
        ("scheme.message_bits=2", "message_bits must be"),
        ("scheme.channel_uses=90", "raise channel_uses"),
        ("scheme.segments=many", "segments must be"),
        ("scheme.crc_bits=13", "crc_bits must be"),
        ("scheme.reference_symbols=0", "reference_symbols"),
        ("receiver.amp.damping=2", "receiver.amp.damping"),
        ("receiver.amp=3", "receiver.amp"),
        ("receiver.cancellation.flips=many", "flips"),
        ("receiver=enhanced receiver.search.patience=0", "patience"),
    ],
)
def test_bad_settings_get_one_line(words, message):
    with pytest.raises(DiffuraError, match=message):
        diffura.build("scheme=skp", *words.split())
