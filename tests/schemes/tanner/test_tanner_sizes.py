import math
import operator
import random

import pytest

import diffura
from diffura.channels import Rayleigh
from diffura.evaluation.counting import Simulation
from diffura.schemes import tanner
from tests.schemes.easy import assert_decodes


@pytest.fixture(scope="module")
def receivers():
    tests = diffura.build("scheme=tanner", "receiver=learned").receiver.tests

    def learned(*sizes):
        receiver = tanner.PeelingReceiver(*sizes, steps=4, statistics=True)
        receiver.tests = tests
        return receiver

    blind = {
        "paper": tanner.PeelingReceiver,
        "learned": learned,
        "enhanced": tanner.EnhancedReceiver,
    }
    return blind | {"known_channels": tanner.KnownChannels, "ideal": tanner.IdealPeeling}


def easy_size(seed):
    """A light load at a high Eb/N0, with at least as many messages as slot patterns."""
    source = random.Random(seed)
    while True:
        bits, slots = source.choice([6, 10, 16, 40, 150]), source.choice([6, 12, 24])
        degrees = source.choice([{2: 1}, {3: 1}, {5: 1}, {2: 0.5, 4: 0.5}])
        if math.comb(slots, max(degrees)) <= 2**bits:
            antennas, ebn0_db = source.choice([1, 2, 8, 32]), source.choice([35, 60, 90])
            return bits, slots, degrees, antennas, slots // 4, ebn0_db


#: Message bits, slots, degrees, antennas, users and Eb/N0.
SIZES = [
    (1, 1, 1, 1, 1, 30),
    (6, 6, 2, 4, 2, 30),
    (8, 10, 3, 16, 4, 30),  # words that resemble each other share slots
    (16, 16, 3, 32, 6, 30),  # more dimensions than symbols
    (70, 20, 1, 4, 3, 30),
    *map(easy_size, range(12)),
]


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_an_easy_case_decodes_at_any_size(size, receivers):
    *shape, antennas, users, ebn0_db = size
    graph = tanner.SlotGraph(*shape)

    def errors(receiver):
        link = tanner.TannerLink(tanner.TannerEncoder(graph), Rayleigh(antennas), receiver, users)
        return Simulation(link, ebn0_db).count(range(3)).errors()

    # The printed double-ton fit needs symbols where the words differ each way; short ones may lack
    # them. So it answers only for the frames that single-tons can clear.
    stuck = errors(tanner.IdealPeeling(graph, antennas, order=1))
    for name, receiver in receivers.items():
        allowed = stuck if name in ("paper", "learned") else [0] * 3
        assert all(map(operator.le, errors(receiver(graph, antennas, users)), allowed)), name


@pytest.mark.parametrize(
    "words",
    [
        "receiver=enhanced scheme.message_bits=10 scheme.slots=16 users=6 ebn0_db=30",
        "channel.antennas=32 receiver.additions.refits=1",
    ],
)
def test_short_words_and_many_antennas_decode(words):
    assert_decodes(f"scheme=tanner {words}", at_most=0.01)
