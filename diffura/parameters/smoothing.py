"""A gradient for a chaotic loss, from pairs of runs with jittered constants.

Backpropagation through a whole trial gives noise, and through a part of it favours haste. The mean
loss over Gaussian jitter is smooth, and forward runs alone estimate its gradient without bias.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffura.parameters import Learnable, Response

#: The deviation of the jitter: of a response's weights, and of a plain constant.
RESPONSE_JITTER, CONSTANT_JITTER = 0.4, 0.05


def smoothed(
    loss: Callable[[int], Tensor],
    parts: Sequence[Learnable],
    pairs: int,
    source: torch.Generator,
    deviation: float | None = None,
) -> Tensor:
    """The mean of `loss(pair)` at `parts` ± jitter, with that estimate as its gradient.

    The steps of a constant are jittered together. Any gradient that `loss` has in other
    parameters is kept. A `deviation` replaces the usual ones of the jitter.
    """
    parts = [part for part in parts if part.raw.requires_grad]
    if not parts:
        return torch.stack([loss(pair) for pair in range(pairs)]).mean()
    centres = [part.raw.detach().clone() for part in parts]
    sizes = [RESPONSE_JITTER if isinstance(part, Response) else CONSTANT_JITTER for part in parts]
    sizes = [deviation or size for size in sizes]
    losses, slopes = [], [torch.zeros_like(centre) for centre in centres]

    def move(values: Sequence[Tensor]) -> None:
        for part, value in zip(parts, values, strict=True):
            part.raw.detach().copy_(value)

    try:
        for pair in range(pairs):
            jitters = [size * _draw(part, source) for part, size in zip(parts, sizes, strict=True)]
            for sign in (1, -1):
                move([c + sign * jitter for c, jitter in zip(centres, jitters, strict=True)])
                losses.append(loss(pair))
            change = (losses[-2] - losses[-1]).detach() / (2 * pairs)
            for slope, jitter, size in zip(slopes, jitters, sizes, strict=True):
                slope += change * jitter / size**2
    finally:
        move(centres)
    total = torch.stack(losses).mean()
    for part, centre, slope in zip(parts, centres, slopes, strict=True):
        linear = (part.raw - centre) * slope  # zero, with the slope as its gradient
        total = total + (linear.mean() if part.per_step else linear.sum())
    return total


def gradient_of(loss: Tensor, parameters: Sequence[Tensor]) -> Tensor | float:
    """Zero, with the gradient that `loss` has in these parameters, and with none in any other."""
    if not loss.requires_grad:
        return 0.0
    slopes = torch.autograd.grad(loss, parameters, materialize_grads=True)
    pairs = zip(parameters, slopes, strict=True)
    return sum(((each - each.detach()) * slope.conj()).real.sum() for each, slope in pairs)


def _draw(part: Learnable, source: torch.Generator) -> Tensor:
    shape = () if part.per_step else part.raw.shape
    return torch.randn(shape, generator=source, device="cpu").to(part.raw)
