"""An easy case decodes, whatever the code, the length, the channel and the antennas are."""

import pytest

import diffura
from diffura.errors import DiffuraWarning
from diffura.schemes.metrics import same_messages
from tests.schemes.easy import assert_decodes

KEYS = (
    "scheme.sections scheme.message_symbols scheme.symbol_bits scheme.length users channel "
    "channel.antennas ebn0_db"
)
UNSOURCED = [
    "2 1 9 37 2 awgn 1 90",
    "12 3 4 307 5 awgn 8 40",
    "7 3 8 179 5 rayleigh 1 60",
    "9 4 6 227 5 rayleigh 8 30",  # most frames have two users on one symbol
    "5 3 7 101 2 rayleigh 32 30",
    "3 1 6 97 2 multipath 2 60",
]
SOURCED = [
    "2 1 1 61 5 awgn 8 90",
    "4 3 6 101 4 rayleigh 1 60",
    "7 4 4 101 1 rayleigh 32 30",
    "4 2 2 127 2 multipath 2 40",
]
FIVE_USERS = "scheme=cw_gabor_sourced scheme.configured_users=5 scheme.stride=null"
every_receiver = pytest.mark.parametrize("receiver", ["paper", "learned", "enhanced"])


def words(values):
    return " ".join(map("=".join, zip(KEYS.split(), values.split(), strict=True)))


@every_receiver
@pytest.mark.parametrize("size", UNSOURCED)
def test_unsourced(receiver, size):
    assert_decodes(f"scheme=cw_gabor receiver={receiver} {words(size)}", frames=3)


@every_receiver
@pytest.mark.parametrize("size", SOURCED)
def test_sourced(receiver, size):
    assert_decodes(f"{FIVE_USERS} receiver={receiver} {words(size)}", frames=3)


@pytest.mark.parametrize("receiver", ["paper", "enhanced"])
def test_one_user_at_many_antennas_of_a_short_block(receiver):
    size = words("9 8 8 53 1 rayleigh 8 90")
    assert_decodes(f"scheme=cw_gabor receiver={receiver} {size}", frames=6)


def test_a_load_beyond_the_budget_is_warned_of():
    size = words("12 7 9 487 8 awgn 1 60")
    with pytest.warns(DiffuraWarning, match="raise receiver.budget"):
        diffura.build("scheme=cw_gabor", *size.split())
    assert_decodes(f"scheme=cw_gabor receiver.budget=262144 {size}", frames=2)


def test_enhanced_looks_behind_a_full_list_that_leaves_a_signal():
    assert_decodes(f"scheme=cw_gabor receiver=enhanced {words('12 7 9 487 8 awgn 1 60')}", frames=2)


def test_the_code_of_fig_6a_loses_only_what_its_support_does():
    link = diffura.build(
        "scheme=cw_gabor", "scheme.sections=7", "scheme.length=257", "receiver.steps=8"
    )
    frames = link.simulate(2.5, range(12))
    decoded = link.receive(frames)
    found = (same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).any(1)
    kept = link.receiver.unroll(frames.y, frames.n0).kept.hard[:, 0]
    supported = kept.gather(2, link.encoder.code.encode(frames.bits).mT).all(1)
    assert found.tolist() == supported.tolist()
    assert found.sum() >= 27
