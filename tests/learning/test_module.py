import pytest
import torch

from diffura.learning.grid import coordinate_search
from diffura.learning.module import TrainingModule
from diffura.learning.settings import TrainSettings
from diffura.parameters import Threshold


def settings(**changes):
    return TrainSettings(**{
        "parameters": "all", "tied": [], "users": [3, 5], "ebn0_db": [2.0, 8.0], "steps": 10,
        "frames": 2, "learning_rate": 0.1, "clip": 1.0, "validate_every": 5, "validation_frames": 4,
        "max_seconds": None, "devices": 1, "nodes": 1, "seed": 0,
    } | changes)  # fmt: skip


def test_steps_and_ranks_cover_the_range_with_frames_of_their_own(aloha):
    links = [aloha.build(f"users={users}") for users in (3, 5)]
    module = TrainingModule(links, settings())
    assert links[0].receiver.occupied.raw is links[1].receiver.occupied.raw
    draws = [module.draw(step, rank, 2) for step in range(10) for rank in range(2)]
    assert len({seed for _, frames in draws for seed in frames.seeds}) == 40
    assert {link.users for link, _ in draws} == {3, 5}
    levels = [frames.n0 for _, frames in draws]
    assert 10**-0.8 <= min(levels) < 10**-0.6 < 10**-0.4 < max(levels) <= 10**-0.2


def test_tied_steps_share_a_value_and_a_clipped_gradient(aloha):
    link = aloha.build()
    link.receiver.occupied = Threshold("occupied", [1, 2, 3], steps=3)
    module = TrainingModule([link], settings(parameters=["occupied"], tied="all"))
    part = link.receiver.occupied
    assert part.value().tolist() == pytest.approx([2, 2, 2])
    part.raw.grad = torch.tensor([90.0, 0.0, 0.0])
    module.on_before_optimizer_step(module.configure_optimizers())
    assert part.raw.grad.tolist() == pytest.approx([3**-0.5] * 3)


def test_the_grid_search_follows_a_valley_and_scores_each_choice_once():
    seen = []

    def score(choice):
        seen.append(repr(sorted(choice.items())))
        a, b = choice.get("a", 0), choice.get("b", 0)
        return (a - b) ** 2 + 4 * (b - 2) ** 2

    assert coordinate_search({"a": [1, 2, 3], "b": [1, 2, 3]}, score) == {"a": 2, "b": 2}
    assert len(seen) == len(set(seen))
