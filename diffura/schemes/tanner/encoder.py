"""The transmitter: one uncoded antipodal word, repeated in the slots that it picks."""

from torch import Tensor

from diffura.errors import require_memory
from diffura.schemes.base import Encoder
from diffura.schemes.tanner.graph import Edges, SlotGraph, add_words, signs_of, words_of


class TannerEncoder(Encoder):
    """x(b) = h(b) ⊗ s(b), (10)."""

    def __init__(self, graph: SlotGraph) -> None:
        super().__init__(graph.message_bits, graph.slots * graph.symbols)
        self.graph = graph

    def encode(self, bits: Tensor) -> Tensor:
        """[frames, users, message_bits] -> complex [frames, users, channel_uses]."""
        symbols, edges = self._symbols_and_edges(bits.flatten(0, 1))
        require_memory(f"{len(symbols)} codewords", 8 * len(symbols) * self.channel_uses)
        x = symbols.new_zeros(len(symbols), self.graph.slots, self.graph.symbols)
        x[edges.word, edges.slot] = symbols[edges.word]
        return x.reshape(*bits.shape[:2], self.channel_uses)

    def superpose(self, bits: Tensor, gains: Tensor) -> Tensor:
        """One frame's noise-free signal, (11), without the mostly empty codewords in between.

        [users, message_bits] and complex [users, antennas] -> complex [channel_uses, antennas].
        """
        symbols, edges = self._symbols_and_edges(bits)
        silence = symbols.new_zeros(self.graph.slots, self.graph.symbols, gains.shape[-1])
        return add_words(silence, symbols, gains.to(symbols.dtype), edges).flatten(0, 1)

    def _symbols_and_edges(self, bits: Tensor) -> tuple[Tensor, Edges]:
        symbols = self.graph.amplitude * signs_of(bits).to(
            self.graph.degrees.raw.dtype.to_complex()
        )
        return symbols, self.graph.slot_map().edges(words_of(bits), bits.device)
