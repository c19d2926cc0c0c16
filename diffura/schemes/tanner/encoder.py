"""The transmitter: a message's bits as ±1, repeated in the slots that it picks."""

import torch
from torch import Tensor

from diffura.errors import require_memory
from diffura.schemes.base import Encoder
from diffura.schemes.tanner.edges import add_messages, edges_of
from diffura.schemes.tanner.graph import SlotGraph, signs_of


class TannerEncoder(Encoder):
    """x(b) = h(b) ⊗ s(b), (10)."""

    def __init__(self, graph: SlotGraph) -> None:
        super().__init__(graph.message_bits, graph.slots * graph.symbols)
        self.graph = graph

    def encode(self, bits: Tensor) -> Tensor:
        """[frames, users, message_bits] -> complex [frames, users, channel_uses]."""
        count, dtype = bits.shape[:2].numel(), self.graph.degrees.raw.dtype
        require_memory(f"{count} codewords", 8 * count * self.channel_uses, bits.device)
        alone = torch.ones(count, 1, 1, dtype=dtype.to_complex(), device=bits.device)
        x = self.superpose(bits.flatten(0, 1)[:, None], alone)
        return x.reshape(*bits.shape[:2], self.channel_uses)

    def superpose(self, bits: Tensor, gains: Tensor) -> Tensor:
        """The noise-free signals, (11), without the mostly empty codewords in between.

        [..., users, message_bits] and complex [..., users, antennas] -> complex
        [..., channel_uses, antennas].
        """
        graph, dtype = self.graph, self.graph.degrees.raw.dtype
        lead, antennas = bits.shape[:-2], gains.shape[-1]
        bits = bits.reshape(lead.numel(), *bits.shape[-2:])
        edges = edges_of(graph.slot_map(bits.device).patterns(bits), graph.slots)
        pairs = graph.amplitude * torch.view_as_real(gains.to(dtype.to_complex()).resolve_conj())
        rows = pairs.new_zeros(len(bits) * graph.slots, graph.symbols, 2 * antennas)
        signs = signs_of(bits, dtype).flatten(0, 1)
        rows = add_messages(rows, signs, pairs.reshape(-1, 2 * antennas), edges)
        return torch.view_as_complex(rows.reshape(*lead, self.channel_uses, antennas, 2))
