"""The trace, on a receiver whose every step is scripted, and on real ones."""

import math

import pytest
import torch

import diffura
from benchmarks.links import SMALL, built
from diffura.errors import DiffuraError
from diffura.evaluation.counting import Simulation
from diffura.iteration import Snapshot, report
from diffura.schemes import Decoded, Receiver

HARD = f"scheme=odma {SMALL['odma']} users=30 ebn0_db=-0.5"


class Scripted(Receiver):
    """Of five users, it loses the first four at one stage each. It also lists a false message."""

    def __init__(self, link, sent):
        super().__init__(link.channel_uses, link.antennas)
        self.sent = sent

    def decode(self, y, n0):
        sent, false = self.sent, 1 - self.sent[:1]
        report(Snapshot("detection", 9.0, 4, detected=sent[1:, :-1]))
        report(Snapshot("decoding", 2.0, decoded=sent[2:], accepted=torch.cat([sent[3:], false])))
        bits = torch.cat([sent[4:], false, sent[2:3], 0 * false])[None]
        scores = torch.tensor([[3.0, 2.0, 1.0, -math.inf]])
        return Decoded(bits, scores > 1.5, scores=scores)


def test_each_lost_message_gets_its_stage(aloha):
    link = aloha.build("users=5")
    frames = link.simulate(10, [0])
    link.receiver = Scripted(link, frames.bits[0])
    lost, steps = diffura.trace(link, frames, "lost"), diffura.trace(link, frames)
    assert lost.user.tolist() == [0, 1, 2, 3]
    assert [*lost.stage] == ["never detected", "not decoded", "rejected", "cut from the list"]
    assert steps.stage.tolist() == ["detection", "decoding", "list"]
    assert steps.residual_energy.tolist() == [9, 2, 2] and steps.candidates.tolist() == [4] * 3
    assert steps[["found", "false", "missed", "not_decoded"]].values.tolist() == [
        [0, 0, 5, 4],
        [2, 1, 3, 1],
        [1, 1, 4, 1],
    ]
    curve = diffura.trace(link, frames, "tradeoff")
    assert curve.least_score.tolist() == [3, 2, 1]
    assert curve.pupe.tolist() == pytest.approx([0.8, 0.8, 0.6])
    assert curve.false_alarm.tolist() == pytest.approx([0, 1 / 2, 1 / 3])


@pytest.mark.parametrize("traffic", ["fixed", "poisson"])
def test_a_trace_ends_with_the_errors_of_an_evaluation(traffic):
    link = built(f"{HARD} traffic={traffic}")[0]
    steps = diffura.trace(link, link.simulate(-0.5, range(2)))
    counts = Simulation(link, -0.5).count(range(2)).metrics
    last = steps.groupby("frame").last()
    assert last.missed.tolist() == counts["pupe"][0] and last.missed.sum() > 0
    assert last["false"].tolist() == counts["false_per_user"][0]


def test_a_receiver_that_reports_nothing_has_a_row_for_its_list(aloha):
    link = aloha.build()
    frames = link.simulate(0, range(2))
    assert diffura.trace(link, frames).stage.tolist() == ["list"] * 2
    assert "unknown" in set(diffura.trace(link, frames, "lost").stage)
    with pytest.raises(DiffuraError, match=r"link\.simulate"):
        diffura.trace(link, 2)


@pytest.mark.usefixtures("no_plots")
def test_the_task_writes_its_tables(tmp_path, read_rows):
    steps = diffura.run_table(*HARD.split(), "task=trace", "frames=2", f"out={tmp_path}")
    assert len(read_rows(tmp_path / "trace.csv")) == len(steps)
    assert len(read_rows(tmp_path / "trace_lost.csv")) == steps.groupby("frame").last().missed.sum()
    misses = [float(row["pupe"]) for row in read_rows(tmp_path / "trace_tradeoff.csv")]
    assert misses == sorted(misses, reverse=True) and misses[0] > misses[-1]
    with pytest.raises(DiffuraError, match="takes one point"):
        diffura.run("scheme=tanner", "task=trace", "users=[2,3]", f"out={tmp_path}")
