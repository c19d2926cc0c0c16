import itertools

import pytest
import torch

from diffura.inference.bilinear.adder import FLOOR, adder_llrs
from diffura.kernels import plain_torch
from diffura.seeding import generator

SLOTS = torch.tensor([[3, 0, 5, 1], [4, -1, -1, -1], [-1, -1, -1, -1]])  # sender 2 is in no row


def brute_force(y, noise, mean, weight):
    chances = torch.stack([(weight[:, None] + sign * mean) / 2 for sign in (-1, 1)])
    chance = {-1: chances[0], 0: (1 - weight)[:, None], 1: chances[1]}
    llrs = torch.zeros_like(mean)
    for row, slots in enumerate(SLOTS.tolist()):
        senders = [sender for sender in slots if sender >= 0]
        for sender in senders:
            others, sums = [other for other in senders if other != sender], {1: 0, -1: 0}
            for own, *values in itertools.product(sums, *[chance] * len(others)):
                term = (-((y[row] - own - sum(values)) ** 2) / (2 * noise[row])).exp() + FLOOR
                for other, value in zip(others, values, strict=True):
                    term = term * chance[value][other]
                sums[own] = sums[own] + term
            llrs[sender] = (sums[1] / sums[-1]).log()
    return llrs


@pytest.mark.parametrize("plain", [True, False], ids=["torch", "kernel"])
@pytest.mark.parametrize("samples", [3, 37])
@torch.no_grad()
def test_the_llrs_are_those_of_enumeration(plain, samples):
    source = generator("adder", samples)
    y, noise = 2 * torch.randn(2, 3, samples, generator=source), torch.rand(2, 3, generator=source)
    weight = torch.rand(2, 6, generator=source)
    mean = weight[..., None] * (2 * torch.rand(2, 6, samples, generator=source) - 1)
    with plain_torch(plain):
        ours = adder_llrs(y, noise + 0.2, SLOTS.expand(2, -1, -1), mean, weight)
    exact = torch.stack([*map(brute_force, y, noise + 0.2, mean, weight)])
    torch.testing.assert_close(ours, exact, atol=2e-3, rtol=1e-3)
