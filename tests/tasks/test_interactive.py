"""`diffura.train`, `evaluate` and `load_weights`, on classes that cannot be imported."""

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import diffura
from diffura.errors import DiffuraError, DiffuraWarning

QUICK = {"frames": 2, "validation_frames": 8, "workers": 1}


@pytest.fixture
def build(aloha):
    class Gain(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.tensor(0.5))
            self.drop = nn.Dropout(0.01)

        def forward(self, y, n0):
            return y * self.gain * self.drop(torch.ones(y.shape)), n0

    def link():
        link = aloha.build("scheme.slot_bits=5", "users=2")
        link.receiver.front_end = Gain()
        return link

    return link


def test_a_link_is_trained_in_place_and_loads_again(build, tmp_path):
    link = build().eval()
    before = diffura.evaluate(link, [10, 12], 30, batch_size=10, workers=1)
    log = diffura.train(link, [10, 12], steps=15, learning_rate=0.05, out=tmp_path, **QUICK)
    assert list(log["step"]) == [*range(16)]
    assert link.receiver.occupied().item() == pytest.approx(0.8)  # only the user's part is trained
    assert all(p.requires_grad and p.grad is None for p in link.parameters())
    assert not any(module.training for module in link.modules())
    after = diffura.evaluate(link, [10, 12], 30, batch_size=10, workers=2)
    assert (after["pupe_high"] < before["pupe_low"]).all() and (after["seconds_a_frame"] > 0).all()
    diffura.load_weights(other := build(), tmp_path)
    assert other.receiver.front_end.gain == link.receiver.front_end.gain
    again = diffura.evaluate(other, [10, 12], 30, batch_size=10, workers=1)
    assert list(again["missed"]) == list(after["missed"]) and other.receiver.front_end.training

    with pytest.warns(DiffuraWarning, match="holds this run, finished"):
        diffura.train(link, [10, 12], steps=15, learning_rate=0.05, out=tmp_path, **QUICK)
    link.receiver.occupied.assign(0.3)
    with pytest.raises(DiffuraError, match="other settings"):
        diffura.train(link, [10, 12], steps=20, learning_rate=0.05, out=tmp_path, **QUICK)


def test_weights_name_the_module_that_they_need(aloha, build, tmp_path):
    diffura.train(build(), 10, steps=1, keep="last", out=tmp_path, **QUICK)
    with pytest.raises(DiffuraError, match=r"give receiver\.front_end="):
        aloha.build(f"weights={tmp_path / 'weights.safetensors'}")


def test_python_objects_as_the_optimiser_and_its_schedule(build):
    link, rates = build(), []

    def optimizer(groups):
        made = torch.optim.SGD(groups, lr=0.25)
        made.register_step_post_hook(lambda own, *_: rates.append(own.param_groups[0]["lr"]))
        return made

    def scheduler(made):
        return torch.optim.lr_scheduler.LambdaLR(made, lambda step: 0.5**step)

    diffura.train(link, 10, steps=3, keep="last", optimizer=optimizer, scheduler=scheduler, **QUICK)
    assert rates == [0.25, 0.125, 0.0625]


def test_without_a_module_the_receivers_free_constants_are_trained(aloha):
    link = aloha.build()
    link.receiver.collided.requires_grad_(False)
    diffura.train(link, 6, steps=2, keep="last", **QUICK)
    assert link.receiver.occupied() < 0.79 and link.receiver.collided() == pytest.approx(1.2)


def test_a_lazy_module_gets_its_sizes(build):
    class Lazy(nn.LazyLinear):
        cls_to_become = None

        def forward(self, y, n0):
            return y * super().forward(y.abs()), n0

        def initialize_parameters(self, y, n0):
            super().initialize_parameters(y.abs())

    link = build()
    link.receiver.front_end = Lazy(1)
    diffura.train(link, 10, steps=1, keep="last", **QUICK)
    assert link.receiver.front_end.weight.shape == (1, 1)


def test_a_plain_state_dict_loads_into_a_part_or_not_at_all(build, tmp_path):
    net, path = build().receiver.front_end, tmp_path / "net.safetensors"
    for content, message in [
        ({"gain": torch.ones(2)}, r"shape \[2\], but the module needs \[\]"),
        ({"gain": torch.tensor(torch.nan)}, "not finite"),
        ({"net.gain": torch.ones(())}, r"lacks gain of Gain; it holds net\.gain"),
        ({"gain": torch.ones(()), "more": torch.ones(())}, "more is in .* but not in Gain"),
    ]:
        save_file(content, path)
        with pytest.raises(DiffuraError, match=message):
            diffura.load_weights(net, path)
    torch.save(net.state_dict(), path)
    with pytest.raises(DiffuraError, match="unpickles nothing"):
        diffura.load_weights(net, path)
    assert net.gain == 0.5
    save_file({"gain": torch.tensor(2, dtype=torch.bfloat16)}, path)
    diffura.load_weights(net, path)
    assert net.gain == 2
