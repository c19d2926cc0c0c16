from functools import partial

import pytest
import torch

from diffura.channels import Rayleigh
from diffura.codebooks import GaussianCodebook
from diffura.errors import DiffuraError
from diffura.parameters import learnables
from diffura.schemes import ccs
from diffura.schemes.ccs.encoder import ALLOCATIONS
from diffura.seeding import generator, random_bits

DETECTORS = [ccs.CovarianceDetector, ccs.PursuitDetector, ccs.AMPDetector]


def small_link(detector):
    return ccs.assemble(
        users=4,
        channel=Rayleigh(12),
        receiver=partial(ccs.CCSReceiver, detector=detector(), rank_ambiguous=True),
        codebook=GaussianCodebook,
        allocation=[8, 3, 3, 0],
        slot_length=24,
        parity_seed=0,
    )


@pytest.mark.parametrize("name", ALLOCATIONS)
def test_allocations_have_the_papers_sizes_and_energy(name):
    encoder = ccs.CCSEncoder(name, slot_length=5)
    bits, slots, width = (70, 11, 10) if name == "tanner" else (96, int(name[-2:]), 12)
    assert (encoder.message_bits, encoder.channel_uses) == (bits, 5 * slots)
    assert encoder.codebook.columns == 2**width
    x = encoder(random_bits((1, 3, bits), generator(name)))
    torch.testing.assert_close(x.abs().square().sum(-1), torch.full((1, 3), float(bits)))


@pytest.mark.parametrize("ebn0_db", [10, 40])
@pytest.mark.parametrize("detector", DETECTORS)
def test_every_detector_finds_the_sent_messages(detector, ebn0_db):
    link = small_link(detector)
    frames = link.simulate(ebn0_db, range(3))
    decoded = link.receive(frames)
    for sent, bits, valid in zip(frames.bits, decoded.bits, decoded.valid, strict=True):
        assert sorted(bits[valid].tolist()) == sorted(sent.unique(dim=0).tolist())


@pytest.mark.parametrize("detector", DETECTORS)
def test_silence_gives_no_message(detector):
    link = small_link(detector)
    assert not link.receiver(torch.zeros(2, 96, 12, dtype=torch.cfloat), 0.1).valid.any()


@pytest.mark.parametrize("detector", DETECTORS)
def test_every_constant_gets_a_gradient(detector):
    link = small_link(detector)
    link.loss(link.simulate(0, range(2))).backward()
    for name, constant in learnables(link).items():
        assert constant.raw.grad.isfinite().all() and constant.raw.grad.any(), name


@pytest.mark.parametrize("allocation", ["cs_ldpc_11", 16, None])
def test_an_unknown_allocation_lists_the_known_ones(allocation):
    with pytest.raises(DiffuraError, match="cs_ldpc_12"):
        ccs.CCSEncoder(allocation)
