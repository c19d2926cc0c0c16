"""Soft detection of users that share channel uses, at a receiver with several antennas.

User k sends its symbols at the uses `positions[k]`. A symbol carries one bit (BPSK) or two
(QPSK, the first on the real axis); bit 0 is positive, and symbols have unit energy.
"""

import math

import torch
from torch import Tensor, nn

from diffura.inference.denoisers import power
from diffura.kernels import use_kernels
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

    It holds the messages of one frame. y is complex [uses, antennas], `gains` complex
    [users, antennas] and `positions` int64 [users, symbols].
    """

    def __init__(
        self, y: Tensor, n0: float, gains: Tensor, positions: Tensor, bits_per_symbol: int
    ) -> None:
        self.fused = use_kernels(y)
        if self.fused:  # whole vectors of antennas, with the real parts before the imaginary ones
            y, gains = (
                nn.functional.pad(torch.stack([each.real, each.imag]), (0, -each.shape[1] % 16))
                for each in (y, gains)
            )
        self.y, self.n0, self.gains, self.positions = y, n0, gains, positions
        self.bits_per_symbol = bits_per_symbol
        bits = positions.shape[1] * bits_per_symbol
        self.messages = y.real.new_zeros(len(positions), bits, y.shape[-1])
        self.llr = y.real.new_zeros(len(positions), bits)

    def step(self, prior: Tensor, damping: Tensor) -> Tensor:
        """The LLR of each bit from the antennas alone, given the code's: both [users, bits]."""
        if self.fused:
            from diffura.inference.mimo_kernel import antenna_step

            self.llr = (self.llr + prior).contiguous()
            arrays = (self.y, self.gains, self.positions.contiguous(), self.messages, self.llr)
            y, channels, positions, messages, llr = (each.numpy() for each in arrays)
            antenna_step(y, channels, positions, messages, llr, self.n0, float(damping))
            return self.llr
        gains, uses = self.gains[..., None], self.positions.flatten()
        signs = torch.tanh(((self.llr + prior)[..., None] - self.messages) / 2).mT
        symbols = modulate(signs, self.bits_per_symbol)
        own, own_spread = (gains * symbols).mT, (power(gains) * (1 - power(symbols))).mT
        residual = self.y.index_add(0, uses, own.flatten(0, 1), alpha=-1)
        spread = self.llr.new_zeros(self.y.shape).index_add(0, uses, own_spread.flatten(0, 1))
        noise = self.n0 + (spread[self.positions] - own_spread).clamp_min(0)
        matched = gains.conj() * ((residual[self.positions] + own) / noise).mT
        self.messages = damp(
            self.messages, 4 * demodulate(matched, self.bits_per_symbol).mT, damping
        )
        self.llr = self.messages.sum(-1)
        return self.llr


class LmmseDetector:
    """Soft cancellation and a widely linear MMSE filter across the antennas, at each use."""

    def __init__(self, positions: Tensor, bits_per_symbol: int) -> None:
        users, symbols = positions.shape
        self.bits_per_symbol = bits_per_symbol
        uses, order = positions.repeat_interleave(bits_per_symbol, 1).flatten().sort(stable=True)
        _, group, sizes = uses.unique_consecutive(return_inverse=True, return_counts=True)
        rank = torch.arange(len(uses), device=uses.device) - (sizes.cumsum(0) - sizes)[group]
        #: [busy uses, most bits at a use]: the bits that meet, numbered row by row; then -1
        self.members = uses.new_full((len(sizes), int(sizes.max())), -1)
        self.members[group, rank] = order
        axes = torch.arange(users * bits_per_symbol, device=uses.device).view(users, -1)
        #: [users · bits]: each bit's row in the real Gram matrix
        self.axes = axes.repeat(1, symbols).flatten()

    def llr(self, matched: Tensor, gram: Tensor, prior: Tensor) -> Tensor:
        """The extrinsic LLR of each bit, given the code's: both [users, bits].

        With the gains h as columns, `matched` is hᴴy / n0 at each symbol, complex
        [users, symbols], and `gram` is hᴴh / n0, complex [users, users].
        """
        count = self.bits_per_symbol
        unit = modulate(torch.eye(count, dtype=prior.dtype, device=prior.device), count)
        real_gram = 2 * torch.kron(gram.contiguous(), unit.conj() @ unit.mT).real
        outputs, signs = 2 * demodulate(matched, count).flatten(), torch.tanh(prior / 2).flatten()
        if use_kernels(prior):
            from diffura.inference.mimo_kernel import lmmse_llr

            arrays = (self.members, self.axes, real_gram, outputs, signs)
            llr = torch.from_numpy(lmmse_llr(*(each.contiguous().numpy() for each in arrays)))
            return llr.view(prior.shape)
        present = self.members >= 0
        axes, mean = self.axes[self.members], signs[self.members].double()
        local = (real_gram[axes[:, :, None], axes[:, None]] * present[:, :, None]).double()
        local = local * present[:, None]
        residual = outputs[self.members] - (local @ mean[..., None])[..., 0]
        identity = torch.eye(mean.shape[1], dtype=mean.dtype, device=mean.device)
        filters = torch.linalg.inv_ex(identity + local * (1 - mean.square())[:, None]).inverse
        restored = (filters @ residual[..., None])[..., 0] + (filters * local).sum(-1) * mean
        llr = 2 * restored / filters.diagonal(dim1=1, dim2=2).clamp_min(1e-30)
        flat = torch.zeros_like(signs).index_put((self.members[present],), llr[present].to(signs))
        return flat.view(prior.shape)
