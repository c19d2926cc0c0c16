import itertools

import pytest
import torch

from diffura.inference.bilinear.clustering import kmeans
from diffura.seeding import generator


def squared_error(points, labels):
    groups = [points[labels == label] for label in labels.unique()]
    return sum(float((group - group.mean(0)).square().sum()) for group in groups)


def test_separate_clusters_give_the_best_of_all_partitions():
    source = generator("clusters")
    points = torch.randn(7, 2, generator=source) + 8 * torch.eye(3)[torch.arange(7) % 3, :2]
    partitions = map(torch.tensor, itertools.product([0], *[range(3)] * 6))
    best = min(squared_error(points, labels) for labels in partitions)
    centres, labels = kmeans(points[None], 3, restarts=3)
    assert float((points - centres[0, labels[0]]).square().sum()) == pytest.approx(best)


def test_only_members_count():
    points = torch.tensor([[[0.0], [1], [100], [10], [11], [-50]]])
    centres, _ = kmeans(points, 2, members=torch.tensor([[1, 1, 0, 1, 1, 0]]).bool())
    assert sorted(centres.flatten().tolist()) == [0.5, 10.5]


def test_equal_points_and_no_members_stay_finite():
    centres, _ = kmeans(torch.ones(2, 3, 2), 4, 9, torch.tensor([[1, 1, 1], [0, 0, 0]]).bool())
    assert (centres == 1).all()
