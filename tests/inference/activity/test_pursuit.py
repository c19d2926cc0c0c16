import numpy as np
import torch

from diffura.codebooks import GaussianCodebook
from diffura.inference.activity.pursuit import simultaneous_omp
from diffura.seeding import complex_normal, generator


def literal_somp(a, y, picks):
    chosen, residual = [], y
    for _ in range(picks):
        chosen.append(int(np.linalg.norm(a.conj().T @ residual, axis=1).argmax()))
        residual = y - a[:, chosen] @ np.linalg.lstsq(a[:, chosen], y)[0]
    return chosen


def test_it_picks_what_repeated_least_squares_picks():
    codebook, y = GaussianCodebook(20, 64), complex_normal((4, 20, 3), generator("pursuit"))
    expected = [literal_somp(codebook.dense().numpy(), each.numpy(), 12) for each in y]
    assert simultaneous_omp(codebook, y, 12).tolist() == expected


def test_picks_are_distinct_and_no_more_than_the_rows():
    chosen = simultaneous_omp(GaussianCodebook(6, 16), torch.zeros(1, 6, 2, dtype=torch.cfloat), 99)
    assert len(chosen.unique()) == chosen.shape[1] == 6
