"""One state for the links of several user counts, and for the ranks of DDP."""

from collections.abc import Container, Iterable, Sequence

import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, distributed, nn

from diffura.errors import require
from diffura.learning.selection import own_parts, tensor_of, trainables
from diffura.parameters.state import plain_tensors
from diffura.schemes import Link


def share_parameters(links: Sequence[Link], trained: Container[str]) -> None:
    """Share the ordinary parameters, and the trained constants: the others may follow the load."""

    def shared(link: Link) -> dict[str, Tensor]:
        parts = trainables(link).items()
        return {n: tensor_of(p) for n, p in parts if n in trained or isinstance(p, nn.Parameter)}

    first = shared(links[0])
    for link in links[1:]:
        own = shared(link)
        require(
            _shapes(own) == _shapes(first),
            f"train.users: the receivers for {links[0].users} and {link.users} users have "
            "constants of different shapes; fix receiver.steps, or train them apart",
        )
        replacements = {id(tensor): first[name] for name, tensor in own.items()}
        for module in link.modules():
            for name, tensor in list(module.named_parameters("", False, remove_duplicate=False)):
                setattr(module, name, replacements.get(id(tensor), tensor))


class RealPairsDDP(DDPStrategy):
    """DDP that sends complex parameters as real pairs, since the wrapper of torch 2.6 cannot."""

    def configure_ddp(self) -> None:
        """Begin with the first rank's parameters."""
        assert self.model is not None
        self._wrapped = not any(each.is_complex() for each in self.model.parameters())
        if self._wrapped:
            super().configure_ddp()
        else:
            _broadcast(self.model.parameters())

    def post_backward(self, closure_loss: Tensor) -> None:
        """Average the gradients, unless the wrapper has."""
        assert self.model is not None
        for parameter in () if self._wrapped else self.model.parameters():
            if parameter.grad is not None:
                mean = parameter.grad.resolve_conj().contiguous() / self.world_size
                distributed.all_reduce(_real(mean))
                parameter.grad.copy_(mean)


class Buffers:
    """The persistent buffers, such as BatchNorm's statistics, which a step changes as it runs.

    In a link with none of the user's parts, they are a scheme's tables, which may follow the load.
    Those are not shared, and are stored only if training changes them.
    """

    def __init__(self, links: Sequence[Link], across_ranks: bool) -> None:
        self.across_ranks = across_ranks
        self.links, self._shared = list(links), bool(own_parts(links[0]))
        self._kept = _copies(_buffers(links[0]))  # as the last whole step left them, if shared
        for link in links[1:] if self._shared else ():
            require(
                _shapes(_buffers(link)) == _shapes(self._kept),
                f"train.users: the links for {links[0].users} and {link.users} users have buffers "
                "of different shapes; register a table that follows the load with persistent=False",
            )

    def stored_names(self) -> list[str]:
        """Those that belong into a weights file."""
        now = _buffers(self.links[0])
        start = {} if self._shared else self._kept
        return [
            n for n, value in now.items() if n not in start or not value.cpu().equal(start[n].cpu())
        ]

    def spread(self, source: Link) -> None:
        """Give every link on every rank the values of this one on the first rank."""
        if not self._shared:
            return
        self._kept = _copies(_buffers(source))
        if self.across_ranks:
            _broadcast(self._kept.values())
        for link in self.links:
            if self.across_ranks or link is not source:
                self.undo(link)

    def undo(self, link: Link) -> None:
        """Drop what a step that is skipped has written."""
        if self._shared and self._kept:
            link.load_state_dict(self._kept, strict=False)


@torch.no_grad()
def _broadcast(tensors: Iterable[Tensor]) -> None:
    for tensor in tensors:
        sent = tensor.resolve_conj().clone(memory_format=torch.contiguous_format)
        distributed.broadcast(_real(sent), 0)
        tensor.copy_(sent)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _buffers(link: Link) -> dict[str, Tensor]:
    return {n: t for n, t in plain_tensors(link).items() if not isinstance(t, nn.Parameter)}


def _copies(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value.detach().contiguous().clone() for name, value in tensors.items()}


def _shapes(tensors: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in tensors.items()}
