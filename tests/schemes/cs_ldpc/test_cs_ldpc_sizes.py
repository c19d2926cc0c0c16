"""Easy cases decode at any size, number of antennas and high Eb/N0."""

import pytest
import torch

import diffura
from diffura.inference.activity.edge import Activity
from diffura.schemes.cs_ldpc import CollisionProtocol
from diffura.seeding import complex_normal, generator
from tests.schemes.easy import assert_decodes


def size(message_bits, preamble_bits, preamble_length, channel_uses):
    return "scheme=cs_ldpc " + " ".join(f"scheme.{key}={value}" for key, value in locals().items())


SHORT, LONG = size(40, 8, 64, 200), size(200, 9, 200, 1000) + " scheme.modulation=qpsk codebook=dft"


@pytest.mark.parametrize("receiver", ["paper", "learned", "enhanced", "genie"])
@pytest.mark.parametrize(
    "words, frames",
    [
        (f"{SHORT} channel.antennas=1 users=1 ebn0_db=40", 24),
        (f"{SHORT} channel.antennas=1 users=3 ebn0_db=100", 8),
        (f"{SHORT} channel.antennas=3 users=6 ebn0_db=30", 4),
        (f"{SHORT} channel.antennas=256 users=4 ebn0_db=60", 1),
        (f"{size(24, 6, 24, 120)} channel.antennas=8 users=2 ebn0_db=20", 4),
        (f"{size(40, 7, 150, 216)} channel.antennas=16 users=10 ebn0_db=40", 2),
        (f"{LONG} channel.antennas=2 users=8 ebn0_db=90", 3),
    ],
)
def test_an_easy_case_decodes(words, frames, receiver):
    # With few antennas the energy test misses collisions, which may cost a user in twenty.
    at_most = 0.05 if receiver in ("paper", "learned") else 0
    assert_decodes(f"{words} receiver={receiver}", frames, at_most)


@pytest.mark.parametrize("antennas", [1, 2, 3, 4, 5, 6, 8])
def test_the_energy_floor_spares_users_that_merely_fade(antennas):
    gains = complex_normal((1, 50_000, antennas), generator("fades"))
    ones = torch.ones(gains.shape[:2])
    screening = CollisionProtocol().screen(Activity(ones, gains, ones), 50_000)
    assert screening.present.hard.sum() >= 50_000 - 15


def test_only_the_sizes_whose_lists_changed_have_a_revision():
    def revision(antennas):
        return diffura.build(*SHORT.split(), f"channel.antennas={antennas}").receiver.revision

    assert (revision(5), revision(6)) == (1, 0)
