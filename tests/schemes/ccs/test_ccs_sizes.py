import pytest

from tests.schemes.easy import assert_decodes

MEDIUM = "scheme.allocation=[9,3,3,0,0] scheme.slot_length=48"


@pytest.mark.parametrize("receiver", ["paper", "enhanced", "somp", "amp"])
@pytest.mark.parametrize(
    ("words", "frames"),
    [
        (f"{MEDIUM} channel.antennas=1 users=4 ebn0_db=40", 6),
        (f"{MEDIUM} channel.antennas=1 users=8 ebn0_db=90 receiver.rank_ambiguous=true", 2),
        (f"{MEDIUM} channel.antennas=100 users=2 ebn0_db=100", 1),
        (f"{MEDIUM} channel=awgn channel.antennas=64 users=5 ebn0_db=5", 2),
        (
            "scheme.allocation=[5,1,0] scheme.slot_length=40 channel.antennas=3 users=1 ebn0_db=60",
            3,
        ),
    ],
)
def test_an_easy_case_decodes(receiver, words, frames):
    assert_decodes(f"scheme=ccs receiver={receiver} {words}", frames, at_most=0.05)
