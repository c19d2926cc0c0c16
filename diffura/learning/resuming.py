"""Fitting a checkpoint to a link whose constants have moved since it was written."""

from typing import Any

from torch import Tensor, nn

from diffura.errors import require
from diffura.parameters.bounded import current_name, learnables


def adapt_checkpoint(checkpoint: dict[str, Any], module: nn.Module, trained: list[Tensor]) -> None:
    """Rename the entries, and order the optimiser's state as `trained` is ordered.

    That is the order of the `state_dict`, but with the learnable constants first. A constant that
    was not yet learnable then joins the run at its hand-set value.
    """
    now = module.state_dict(keep_vars=True)
    stored = {
        name if name in now else current_name(module, name): value
        for name, value in checkpoint["state_dict"].items()
    }
    checkpoint["state_dict"] = {name: stored.get(name, value) for name, value in now.items()}
    place = {id(tensor): index for index, tensor in enumerate(trained)}
    constants = {id(part.raw) for part in learnables(module).values()}
    found = dict.fromkeys(id(now.get(name)) for name in stored if id(now.get(name)) in place)
    order = [place[each] for each in sorted(found, key=lambda each: each not in constants)]
    (optimizer,) = checkpoint["optimizer_states"]
    new, groups = {id(tensor) for tensor in trained}.difference(found), optimizer["param_groups"]
    require(
        new <= constants and len(order) == sum(len(group["params"]) for group in groups),
        "the checkpoint in out is of other parameters than this run trains; choose another out",
    )
    groups[0]["params"] += range(len(new))  # the constants' group
    places = iter(range(len(trained)))
    for group in groups:
        group["params"] = [next(places) for _ in group["params"]]
    optimizer["state"] = {order[index]: state for index, state in optimizer["state"].items()}
