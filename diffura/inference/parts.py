"""The parts of a receiver that a user can replace: their contracts, checks and training terms.

The denoiser's contract is in `inference.amp.onsager`, and the gain prior's is `GainModel`.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from diffura.bits import same_messages
from diffura.errors import DiffuraError, require, require_real
from diffura.parameters.front_end import distortion_loss

PARTS = ("front_end", "denoiser", "gain_prior", "accept_test")


class Candidates(NamedTuple):
    """Decoded messages that a receiver is about to accept or reject. The leading axes vary."""

    bits: Tensor  #: int64 [..., message_bits] of 0/1
    margin: Tensor  #: [...]: the receiver's own test, of about unit size; it accepts above 0
    statistics: Tensor  #: [..., receiver.accept_statistics]: what else it knows, of about unit size
    valid: Tensor  #: bool [...]: the others are padding, or have failed a CRC, and never pass

    def tamed(self) -> "Candidates":
        """As a network can take them: finite, with no gradient, and with the margin compressed."""
        margin, statistics = (each.detach().nan_to_num(0, 1e4, -1e4) for each in self[1:3])
        statistics = statistics * self.valid[..., None]
        return Candidates(self.bits.long(), margin.asinh(), statistics, self.valid)


class AcceptTest(nn.Module):
    """The base class of what `receiver.accept_test` takes. As it is, it changes no decision."""

    def forward(self, candidates: Candidates) -> Tensor:
        """A number for each candidate, which is accepted if that is above 0."""
        return candidates.margin


def checked_margins(test: Callable[[Candidates], Any], candidates: Candidates) -> Tensor:
    """What a user's accept test says of each candidate. True and False count as 1 and 0."""
    margins, shape = test(candidates), candidates.margin.shape
    if not isinstance(margins, Tensor) or margins.shape != shape:
        raise DiffuraError(
            f"the accept test {type(test).__name__} must return a number for each candidate, "
            f"of shape {[*shape]}, not {_described(margins)}"
        )
    return margins.to(candidates.margin.dtype)


def accept_loss(test: Any, frames: Iterable[tuple[Callable[[], object], Tensor]]) -> Tensor:
    """The cross-entropy of the test's margins, as log-odds that a candidate was sent.

    Each of `frames` is a function that runs the receiver on one frame, and that frame's messages.
    The candidates are those that the receiver offers on its way, with the test as it is now.
    """
    offers: list[Candidates] = []
    labels: list[Tensor] = []

    def keep(_: nn.Module, given: tuple[Candidates]) -> None:
        offers.append(Candidates(*(each[given[0].valid] for each in given[0])))

    for decode, sent in frames:
        with test.register_forward_pre_hook(keep):
            decode()
        labels += [same_messages(each.bits, sent).any(-1) for each in offers[len(labels) :]]
    if not sum(map(len, labels)):
        return 0 * torch.stack([each.abs().sum() for each in test.parameters()]).sum()
    margins = checked_margins(test, Candidates(*map(torch.cat, zip(*offers, strict=True))))
    return binary_cross_entropy_with_logits(margins, torch.cat(labels).to(margins))


def cleaned(
    front_end: nn.Module, y: Tensor, n0: float, n0_range: tuple[float, float]
) -> tuple[Tensor, float]:
    """The front end's samples and noise variance, checked."""
    samples, noise = _applied(front_end, y, n0)
    name = f"the front end {type(front_end).__name__}"
    finite = torch.view_as_real(samples).sum().isfinite()
    require(finite, f"{name} returned NaN or infinite samples")
    noise = noise.item() if isinstance(noise, Tensor) else noise
    return samples, require_real(f"the n0 that {name} returns", noise, *n0_range)


def _applied(front_end: nn.Module, y: Tensor, n0: float) -> tuple[Tensor, Tensor | float]:
    """It gets a copy of y, which it may change in place."""
    output, name = front_end(y.clone(), n0), f"the front end {type(front_end).__name__}"
    require(
        isinstance(output, tuple | list) and len(output) == 2,
        f"{name} must return the pair (y, n0), not {_described(output)}",
    )
    samples, noise = output
    require(
        isinstance(samples, Tensor) and samples.is_complex() and samples.shape == y.shape,
        f"{name} must return complex samples of shape {[*y.shape]}, not {_described(samples)}",
    )
    require(
        not isinstance(noise, Tensor) or noise.numel() == 1,
        f"{name} must return one n0 for the whole batch, not {_described(noise)}",
    )
    return samples.to(y.dtype).resolve_conj().contiguous(), noise


def front_end_loss(front_end: Any, y: Tensor, n0: float, signal: Tensor) -> Tensor:
    """The front end's own `loss(y, n0, signal)` if it has one, or else its `distortion_loss`."""
    if hasattr(front_end, "loss"):
        return front_end.loss(y, n0, signal)
    samples, noise = _applied(front_end, y, n0)
    factor = (y.real.new_zeros(()) + noise).reshape(()) / n0
    return distortion_loss(samples, factor, n0, signal)


def _described(value: object) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of {value.dtype} with shape {[*value.shape]}"
    return type(value).__name__
