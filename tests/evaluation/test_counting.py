import pytest
import torch
from scipy import stats

from diffura.bits import int_to_bits
from diffura.evaluation import evaluate
from diffura.evaluation.counting import error_counts
from diffura.schemes import Decoded, Frames


def counts(sent, listed, valid=None, senders=None, named=None):
    def batch(values):
        return None if values is None else torch.tensor([values])

    frames = Frames(None, 1.0, int_to_bits(batch(sent), 4), None, (0,), batch(senders))
    valid = batch(valid or [True] * len(listed)).bool()
    decoded = Decoded(int_to_bits(batch(listed), 4), valid, senders=batch(named))
    return {
        name: top[0] / bottom[0] for name, (top, bottom) in error_counts(frames, decoded).items()
    }


def test_order_and_invalid_entries_do_not_matter():
    found = counts([1, 2, 3, 4], [3, 9, 1, 2], [True, True, True, False])
    expected = {"pupe": 1 / 2, "false_alarm": 1 / 3, "total_error": 5 / 6, "false_per_user": 1 / 4}
    assert found == pytest.approx(expected)


def test_equal_messages_are_both_missed():
    assert counts([5, 5, 6], [5, 6]) == pytest.approx(
        {"pupe": 2 / 3, "false_alarm": 0, "total_error": 2 / 3, "false_per_user": 0}
    )


def test_an_empty_list_has_no_false_alarms():
    assert counts([1, 2], [])["total_error"] == 1


def test_a_sourced_message_needs_the_right_sender():
    assert counts([1, 1], [1, 1], senders=[7, 8], named=[7, 9])["pupe"] == 1 / 2


def test_the_error_rate_of_uncoded_bpsk_follows_the_q_function(aloha):
    link = aloha.build(
        "users=1", "scheme.slot_bits=1", "receiver.collided=100", "receiver.occupied=0.01"
    )
    bit_error = stats.norm.sf((2 * 13 / 12 * 10**0.4) ** 0.5)
    pupe = evaluate(link, 4.0, 3000, batch_size=500, workers=1)["pupe"]
    assert pupe.low < 1 - (1 - bit_error) ** 12 < pupe.high


def test_counts_depend_on_the_seed_and_not_on_batches_or_workers(aloha):
    link = aloha.build()

    def totals(**options):
        tally = evaluate(link, 4.0, 60, **{"workers": 1} | options)
        return tally.missed, tally.false, tally["pupe"]

    assert totals() == totals(batch_size=7) == totals(batch_size=2, workers=2) != totals(seed=1)


def test_streams_and_points_have_frames_of_their_own(aloha):
    link = aloha.build()
    draws = [(4, [0]), (4, [1]), (5, [0]), (4, [0], 1), (4, [0], 2**32), (4, [0], 0, "train")]
    assert len({link.simulate(*draw).bits.numpy().tobytes() for draw in draws}) == len(draws)
    assert torch.equal(link.simulate(4, [3, 1]).y[1], link.simulate(4.0, [1]).y[0])
