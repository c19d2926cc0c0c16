"""Every scheme on a device that is not the CPU. The stand-in gets a process of its own."""

import pytest
import torch

from benchmarks.device import check_training
from benchmarks.links import SMALL, built, every_receiver
from benchmarks.timing import apart
from diffura.configuration.composing import options
from diffura.evaluation.counting import Simulation

#: Shorter unrolls, since the stand-in takes a tenth of a millisecond for each operation.
SHORT = {
    "ccs": "receiver.detector.steps=1",
    "cs_ldpc": "receiver.steps=6 receiver.detector.steps=6",
    "cw_gabor": "receiver.steps=8",
    "cw_gabor_sourced": "receiver.steps=6",
    "odma": "receiver.steps=2 receiver.wrap=1",
    "skp": "receiver.steps=15",
}
CROWD = f"scheme=cs_ldpc receiver=enhanced {SMALL['cs_ldpc']} receiver.crowd.least_antennas=8"


def on_device(scheme):
    from benchmarks.standin_device import StandIn

    found = {}
    with StandIn() as standin:
        for words in [*every_receiver(small=True), CROWD]:
            if f"scheme={scheme} " not in words:
                continue
            words += " users=2 ebn0_db=20 " + ("" if "learned" in words else SHORT.get(scheme, ""))
            if scheme == "skp" and "enhanced" not in words:
                words += " receiver.cancellation.together=6"
            link = built(words)[0]
            drawn = link.simulate(20, [0, 1])
            again = link.to(standin.device).simulate(20, [0, 1])
            same = torch.equal(again.bits.cpu(), drawn.bits)
            same &= torch.allclose(again.y.cpu(), drawn.y, atol=1e-4)
            costs = []
            for copies in (3, 1):
                standin.operations = standin.waits = 0
                errors = Simulation(link, 20).count([0] * copies).errors()
                costs.append((standin.operations, standin.waits))
            trained = "=paper" not in words or check_training(words, standin.device, False)
            found[words] = (same, errors, costs, trained)
    return found


@pytest.mark.parametrize("scheme", options("scheme"))
def test_a_batch_decodes_and_trains_on_a_device_for_the_cost_of_one_frame(scheme):
    found = apart(on_device, scheme)
    assert len(found) >= 2
    for words, (same_frames, errors, (three, one), trained) in found.items():
        assert same_frames, words
        assert errors == [0], words
        assert three[0] <= 1.3 * one[0], words
        assert three[1] <= one[1] + 4, words  # tables are moved on first use
        assert trained is True or trained["agrees"] == "yes", words
