"""The learned accept test: each message of a fit is judged on several statistics."""

import torch
from torch import Tensor

from diffura.inference.bilinear.cluster_fits import SlotFits
from diffura.kernels import use_kernels
from diffura.parameters import Response
from diffura.schemes.tanner.edges import at_edges

#: How many numbers `message_statistics` gives for a message.
STATISTICS = 9
_HIDDEN = 16
#: No slot's opinion of a symbol counts as surer than this variance.
LEAST_DOUBT = 0.01


def row_energies(residual: Tensor) -> Tensor:
    """[rows, symbols, width] -> the energy of each row, relative to the mean energy of noise."""
    flat = residual.detach().flatten(1)
    return torch.linalg.vector_norm(flat, dim=1).square() * (2 / flat.shape[1])


def steps_ahead(step: Tensor, steps: int) -> Tensor:
    """The share of the steps that is still to come: 1 in the first of several, 0 in the last."""
    return (steps - 1 - step) / max(steps - 1, 1)


def echoes(residual: Tensor, signs: Tensor, gains: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """How much of each message its slots show, along its channel and in units of it.

    The *echo* [messages, highest degree] is the mean over the symbols: 1 in a slot that holds the
    message, and 0 in any other. The *margin* [messages] is that of the worst symbol, over all the
    slots, of which the steadier count for more. A wrong symbol has -1.
    """
    if use_kernels(residual):
        from diffura.schemes.tanner.paper import message_tests_kernel

        arrays = [each.contiguous().numpy() for each in (residual, signs, gains, edges)]
        echo, margin = map(torch.from_numpy, message_tests_kernel.echoes(LEAST_DOUBT, *arrays))
        return echo, margin
    filters = gains / (gains.square().sum(-1, keepdim=True) + 1e-6)
    shown = (at_edges(residual, edges) @ filters[:, None, :, None])[..., 0] * signs[:, None]
    doubt, echo = torch.var_mean(shown, -1, correction=0)
    weights = ((edges >= 0) / (doubt + LEAST_DOUBT))[..., None]
    margin = ((weights * shown).sum(1) / (weights.sum(1) + 1e-30)).amin(-1)
    return echo * (edges >= 0), margin


def message_statistics(
    residual: Tensor, energies: Tensor, rows: Tensor, ahead: Tensor, fits: SlotFits, edges: Tensor
) -> Tensor:
    """What the test sees of the messages fitted to `rows`: [rows, messages, `STATISTICS`].

    `energies` is [frames, slots], `ahead` [rows] from `steps_ahead`, and `edges` [rows, messages,
    highest degree].
    """
    signs, gains, left = (each.detach() for each in fits)
    power, absent = gains.square().mean(-1) * 2, edges < 0
    messages = (each.flatten(0, 1) for each in (signs, gains, edges))
    echo, margin = (each.unflatten(0, power.shape) for each in echoes(residual.detach(), *messages))
    echo = echo.clamp(-0.5, 2)
    loudest = at_edges(energies.flatten(), edges).masked_fill(absent, 0).amax(-1)
    load = energies.mean(1).take(rows // energies.shape[1])
    left, load = left[:, None].expand_as(power), load[:, None].expand_as(power)
    ratios = torch.stack([left, power / left, power / loudest, load / left], -1).nan_to_num(1)
    others = [
        (edges == rows[:, None, None]).any(-1).to(power.dtype),
        echo.masked_fill(absent, 2).amin(-1),
        echo.masked_fill(absent, -0.5).amax(-1),
        (margin + 0.5).clamp(-1, 1.5),
        ahead[:, None].expand_as(power).to(power.dtype),
    ]
    return torch.cat([ratios.clamp(1e-4, 1e4).log() / 3, 3 * torch.stack(others, -1) - 1.5], -1)


class MessageTest(Response):
    """Weighs and shifts the paper's energy test for each message. Untrained, it changes nothing."""

    def __init__(self) -> None:
        super().__init__(STATISTICS, 2, _HIDDEN)

    def log_excess(self, excess: Tensor, statistics: Tensor) -> Tensor:
        """The fits' energy over its threshold [rows] -> [rows, messages], which pass at 0 or less.

        The weight lets it ignore the energy, which has no bound when other messages are left.
        """
        if use_kernels(statistics, self):
            from diffura.schemes.tanner.paper import message_tests_kernel

            flat = statistics.flatten(0, 1).numpy()
            shifts = torch.from_numpy(message_tests_kernel.shifts(*self.arrays(), flat))
            shifts = shifts.view(*statistics.shape[:2], 2)
        else:
            shifts = self.shift(statistics)
        return shifts[..., 0].exp() * excess.clamp_min(1e-20).log()[:, None] - shifts[..., 1]
