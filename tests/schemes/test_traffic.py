import pytest
import torch
from scipy import stats

import diffura
from diffura.configuration.composing import options
from diffura.evaluation.counting import Simulation
from tests.schemes.test_contract import small


def test_the_load_is_poisson_and_only_the_active_send(aloha):
    link = aloha.build("traffic=poisson", "users=2")
    frames = link.simulate(100, range(1000))
    counts = frames.active.sum(1)
    expected = 1000 * stats.poisson(2).pmf(range(5))
    seen = torch.bincount(counts.clamp_max(5)).tolist()
    assert stats.chisquare(seen, [*expected, 1000 - expected.sum()]).pvalue > 0.001
    signal = (link.encoder(frames.bits) * frames.active[..., None]).sum(1)
    assert torch.allclose(frames.y[..., 0], signal, atol=1e-3)
    assert torch.equal(link.simulate(100, [7]).y[0], frames.y[7])
    assert Simulation(link, 100).count(range(30)).metrics["pupe"][1] == counts[:30].tolist()


@pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
@pytest.mark.parametrize("scheme", options("scheme"))
def test_a_receiver_that_knows_only_the_mean_lists_more_and_fewer(scheme):
    link = small(scheme, "enhanced", "traffic=poisson")
    loads = link.simulate(30, range(24)).active.sum(1).tolist()
    counts = Simulation(link, 30).count([loads.index(load) for load in (0, 1, 3)])
    assert counts.metrics["pupe"][1] == [0, 1, 3]
    assert counts.errors() == [0, 0, 0]


def test_a_poisson_load_trains_and_has_a_row_of_its_own(aloha, tmp_path, read_rows, no_plots):
    link = diffura.build("scheme=tanner", "users=2", "traffic=poisson")
    link.training_loss(link.simulate(10, range(12))).backward()
    assert link.receiver.thresholds()[0].raw.grad.isfinite().all()
    for traffic in ("fixed", "poisson"):
        aloha.run(tmp_path, "frames=9", f"traffic={traffic}")
    assert len(read_rows(tmp_path / "results.csv")) == 2
