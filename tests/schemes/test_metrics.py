import pytest
import torch

from diffura.schemes.metrics import (
    matched_channel_nmse,
    nearest_channel_nmse,
    same_messages,
    sent_channel_nmse,
)

GAINS = torch.tensor([[[2j], [4], [-10]]])
ESTIMATES = torch.tensor([[[3 + 0j], [1j], [99]]])
VALID = torch.tensor([[True, True, False]])


def test_each_estimate_is_held_against_the_nearest_channel():
    error, count = nearest_channel_nmse(ESTIMATES, VALID, GAINS)
    assert (error.item(), count.item()) == pytest.approx((1 / 16 + 1 / 4, 2))


def test_over_the_sent_users_one_with_no_estimate_costs_one():
    error, count = sent_channel_nmse(ESTIMATES, VALID, GAINS)
    assert (error.item(), count.item()) == pytest.approx((1 / 4 + 1 / 16 + 1, 3))
    assert sent_channel_nmse(ESTIMATES[:, :0], VALID[:, :0], GAINS).numerator.item() == 3


def test_each_found_user_is_held_against_its_own_estimate():
    listed, sent = (
        torch.tensor([[[0, 1], [0, 0], [1, 1]]]),
        torch.tensor([[[0, 0], [0, 1], [1, 1]]]),
    )
    matches = same_messages(listed, sent) & VALID[..., None]
    error, energy = matched_channel_nmse(ESTIMATES, matches, GAINS)
    assert (error.item(), energy.item()) == pytest.approx((2, 20))
