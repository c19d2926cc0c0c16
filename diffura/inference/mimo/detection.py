"""Soft detection of users that share channel uses, at a receiver with several antennas.

User k sends its symbols at the uses `positions[k]`. A symbol carries one bit (BPSK) or two
(QPSK, the first on the real axis); bit 0 is positive, and symbols have unit energy. Leading
axes `...` run over frames, which do not meet.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from diffura.kernels import use_kernels
from diffura.kernels.gradients import fits_kernels, recomputed
from diffura.kernels.vectors import padded
from diffura.parameters import damp


def modulate(signs: Tensor, bits_per_symbol: int) -> Tensor:
    """Real [..., bits] in [-1, 1] -> complex [..., bits / bits_per_symbol]."""
    if bits_per_symbol == 1:
        return torch.complex(signs, torch.zeros_like(signs))
    return torch.complex(signs[..., 0::2], signs[..., 1::2]) / math.sqrt(2)


def demodulate(symbols: Tensor, bits_per_symbol: int) -> Tensor:
    """The adjoint of `modulate`: complex [..., symbols] -> real [..., bits]."""
    parts = torch.view_as_real(symbols.resolve_conj())[..., :bits_per_symbol]
    return parts.flatten(-2) / math.sqrt(bits_per_symbol)


class AntennaDetector:
    """Belief propagation between each symbol and each antenna, the others being Gaussian noise.

    It holds the messages. y is complex [..., uses, antennas], `n0` a number or [...], `gains`
    complex [..., users, antennas] and `positions` int64 [..., users, symbols]. A user whose gains
    are zero is absent. A backward pass keeps only the messages of each step.
    """

    def __init__(
        self, y: Tensor, n0: float | Tensor, gains: Tensor, positions: Tensor, bits_per_symbol: int
    ) -> None:
        self.fused = fits_kernels(y)
        (uses, antennas), (users, symbols) = y.shape[-2:], positions.shape[-2:]
        # A QPSK symbol is two BPSK symbols whose gains are a quarter turn apart.
        axes = torch.stack([gains, 1j * gains], -2) if bits_per_symbol == 2 else gains
        width = padded(antennas) if self.fused else antennas  # the kernels take whole vectors
        self.y = y = _planes(y.reshape(-1, uses, antennas), width)
        axes = _planes(axes.reshape(len(y), users, bits_per_symbol, antennas), width)
        self.axes = axes / math.sqrt(bits_per_symbol)
        self.n0 = y.new_zeros(len(y)) + (n0.flatten() if isinstance(n0, Tensor) else n0)
        self.positions = positions.reshape(len(y), users, symbols).contiguous()
        self.messages = y.new_zeros(len(y), users, symbols * bits_per_symbol, y.shape[-1])
        self.llr = y.new_zeros(self.messages.shape[:-1])

    def take_frames(self, frames: Tensor) -> "AntennaDetector":
        """The detector of these frames."""
        part = copy.copy(self)
        for name in ("y", "axes", "n0", "positions", "messages", "llr"):
            setattr(part, name, getattr(self, name)[frames])
        return part

    def step(self, prior: Tensor, damping: Tensor) -> Tensor:
        """The LLR of each bit from the antennas alone, given the code's: [..., users, bits]."""
        posterior = (self.llr + prior).contiguous()
        inputs = (self.positions, self.y, self.n0, self.axes, self.messages, posterior, damping)
        if not self.fused:
            self.messages, self.llr = recomputed(antenna_step, *inputs)
        elif torch.is_grad_enabled():
            self.messages, self.llr = _FusedAntennaStep.apply(*inputs)
        else:
            self.messages, self.llr = _antenna_step_in_place(*inputs)
        return self.llr.view(prior.shape)


def _planes(x: Tensor, width: int) -> Tensor:
    """Complex [..., antennas] -> real [..., 2, width], filled up with zeros."""
    planes = x.real.new_zeros(*x.shape[:-1], 2, width)
    planes[..., 0, : x.shape[-1]], planes[..., 1, : x.shape[-1]] = x.real, x.imag
    return planes


def antenna_step(
    positions: Tensor,
    y: Tensor,
    n0: Tensor,
    axes: Tensor,
    messages: Tensor,
    posterior: Tensor,
    damping: Tensor,
) -> tuple[Tensor, Tensor]:
    """The new `messages` [frames, users, bits, antennas], and their sums over the antennas.

    Complex numbers are real pairs: y is [frames, uses, 2, antennas], and `axes`, the gain of each
    bit of a symbol, is [frames, users, bits_per_symbol, 2, antennas].
    """
    frames, uses = y.shape[:2]
    where = (positions + uses * torch.arange(frames, device=y.device)[:, None, None]).flatten()
    signs = torch.tanh((posterior[..., None] - messages) / 2).unflatten(2, (-1, axes.shape[2]))
    axes = axes[:, :, None]
    energy = axes.square().sum(-2)
    own, own_spread = (axes * signs[..., None, :]).sum(3), (energy * (1 - signs.square())).sum(3)
    y = y.flatten(0, 1)
    left = y.index_add(0, where, own.flatten(0, 2), alpha=-1)
    spread = torch.zeros_like(y[:, 0]).index_add(0, where, own_spread.flatten(0, 2))
    others = spread.index_select(0, where).view(own_spread.shape) - own_spread
    noise = n0[:, None, None, None] + others.clamp_min(0)
    matched = (axes * left.index_select(0, where).view(own.shape)[:, :, :, None]).sum(-2)
    fresh = 4 * (matched + energy * signs) / noise[:, :, :, None]
    messages = damp(messages, fresh.flatten(2, 3), damping)
    return messages, messages.sum(-1)


def _antenna_step_in_place(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    """`antenna_step`, whose results take the place of `messages` and `posterior`."""
    from diffura.inference.fused import mimo_kernel

    *arrays, damping = [each.numpy() for each in inputs]
    for frame in range(len(arrays[0])):
        arguments = [*(each[frame] for each in arrays), float(damping)]
        mimo_kernel.antenna_step(*arguments)
    return inputs[-3], inputs[-2]


class _FusedAntennaStep(torch.autograd.Function):
    """`antenna_step`, with a kernel for each direction."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(*inputs)
        *fixed, messages, posterior, damping = inputs
        return _antenna_step_in_place(*fixed, messages.clone(), posterior.clone(), damping)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_messages: Tensor, to_llr: Tensor) -> tuple[Tensor | None, ...]:
        from diffura.inference.fused.mimo_kernel import antenna_step_gradient

        *inputs, damping = ctx.saved_tensors
        to_y, to_n0, to_axes = (torch.zeros_like(each) for each in inputs[1:4])
        to_messages, to_damping = (to_messages + to_llr[..., None]).contiguous(), 0.0
        gradients = (to_y, to_n0[:, None], to_axes, to_messages, torch.zeros_like(inputs[-1]))
        for frame in zip(*(each.detach().numpy() for each in (*inputs, *gradients)), strict=True):
            arguments = [*frame, float(damping)]
            to_damping += antenna_step_gradient(*arguments)
        return None, to_y, to_n0, *gradients[2:], damping.new_tensor(to_damping)


class LmmseDetector:
    """Soft cancellation and a widely linear MMSE filter across the antennas, at each use.

    `positions` is int64 [..., users, symbols]. Users that are not `present`, bool [..., users],
    take no room, and their LLRs are 0.
    """

    def __init__(
        self, positions: Tensor, bits_per_symbol: int, present: Tensor | None = None
    ) -> None:
        self.bits_per_symbol, device = bits_per_symbol, positions.device
        users, symbols = positions.shape[-2:]
        if present is not None:
            positions = positions.masked_fill(~present[..., None], -1)
        uses = positions[..., None].expand(*positions.shape, bits_per_symbol)
        uses, order = uses.reshape(-1, users * symbols * bits_per_symbol).sort(stable=True)
        busy, count = uses >= 0, torch.arange(uses.shape[1], device=device)
        first = nn.functional.pad(uses, (1, 0), value=-1).diff() != 0
        row, rank = first.cumsum(1) - 1, (count - (count * first).cummax(1).values) * busy
        rows, width = (torch.stack([row.max().clamp_min(0), rank.max()]) + 1).tolist()
        slots = torch.where(busy, row * width + rank, rows * width)
        members = order.new_full((len(order), rows * width + 1), -1).scatter(1, slots, order)
        #: [frames, busy uses, most bits at a use]: the bits that meet, numbered by user; then -1
        self.members = members[:, :-1].unflatten(1, (rows, width))
        #: [frames, users · bits]: each bit's place in `members`, or one past the end
        self.slots = torch.empty_like(slots).scatter(1, order, slots)
        #: [users · bits]: each bit's row in the real Gram matrix
        self.axes = count // (symbols * bits_per_symbol) * bits_per_symbol + count % bits_per_symbol

    def take_frames(self, frames: Tensor) -> "LmmseDetector":
        """The detector of these frames."""
        part = copy.copy(self)
        part.members, part.slots = self.members[frames], self.slots[frames]
        return part

    def llr(self, matched: Tensor, gram: Tensor, prior: Tensor) -> Tensor:
        """The extrinsic LLR of each bit, given the code's: both [..., users, bits].

        With the gains h as columns, `matched` is hᴴy / n0 at each symbol, complex
        [..., users, symbols], and `gram` is hᴴh / n0, complex [..., users, users].
        """
        count, shape = self.bits_per_symbol, self.slots.shape
        real_gram = 2 * gram.real
        if count == 2:
            upper, lower = (gram.real, -gram.imag), (gram.imag, gram.real)
            real_gram = torch.stack([torch.stack(upper, -1), torch.stack(lower, -1)], -3)
        real_gram = real_gram.reshape(shape[0], count * gram.shape[-1], -1)
        outputs = 2 * demodulate(matched, count).reshape(shape)
        signs = torch.tanh(prior / 2).reshape(shape)
        if not use_kernels(prior):
            return recomputed(self._filter, real_gram, outputs, signs).view(prior.shape)
        from diffura.inference.fused.mimo_kernel import lmmse_llr

        llr = signs.new_zeros(shape)
        arrays = [x.contiguous().numpy() for x in (self.members, real_gram, outputs, signs, llr)]
        for frame in range(shape[0]):
            lmmse_llr(self.axes.numpy(), *[each[frame] for each in arrays])
        return llr.view(prior.shape)

    def _filter(self, gram: Tensor, outputs: Tensor, signs: Tensor) -> Tensor:
        present, members = self.members >= 0, self.members.clamp_min(0)
        frames = torch.arange(len(members), device=members.device)[:, None, None]
        axes, mean = self.axes[members], signs[frames, members].double()
        local = gram[frames[..., None], axes[..., None], axes[..., None, :]].double()
        local = local * (present[..., None] & present[..., None, :])
        residual = outputs[frames, members] - (local @ mean[..., None])[..., 0]
        identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        filters = torch.linalg.inv_ex(identity + local * (1 - mean.square())[..., None, :]).inverse
        restored = (filters @ residual[..., None])[..., 0] + (filters * local).sum(-1) * mean
        llr = 2 * restored / filters.diagonal(dim1=-2, dim2=-1).clamp_min(1e-30)
        return nn.functional.pad(llr.flatten(1).to(signs), (0, 1)).gather(1, self.slots)
