import pytest
import torch

from diffura.schemes.cs_ldpc.design.analysis import _second_splice


def test_the_second_splice_on_every_frame_of_four_users():
    # Windows of 2 bits slide by 1. Two pairs must form (3 ways), the first with any 3 bits, the
    # second with another first window (3 ways) and the same last bit.
    row = _second_splice(torch.cartesian_prod(*[torch.arange(8)] * 4), 1, 1)
    assert row["simulated"] == pytest.approx(3 * 8 * 3 / 8**4)
    assert row["paper_66"] == pytest.approx(row["simulated"])


def test_windows_that_share_their_first_window_need_no_splice():
    row = _second_splice(torch.tensor([[0, 0, 1, 1], [0, 0, 1, 1]]), 1, 1)
    assert (row["simulated"], row["paper_66"]) == (0, 0)
