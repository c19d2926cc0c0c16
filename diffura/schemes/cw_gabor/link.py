"""The unsourced and the sourced link, and their assembly from a configuration."""

from collections.abc import Callable

import torch
from torch import Tensor

from diffura.channels import Channel
from diffura.codebooks import CodebookFactory
from diffura.codebooks.gabor import shortest_gabor_length
from diffura.codes.reed_solomon import ReedSolomon
from diffura.errors import require, require_int
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cw_gabor import losses
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder, SourcedEncoder
from diffura.schemes.cw_gabor.enhanced.candidates import by_block
from diffura.schemes.cw_gabor.enhanced.genie import GenieReceiver
from diffura.schemes.cw_gabor.enhanced.receiver import EnhancedReceiver
from diffura.schemes.cw_gabor.paper.sourced import SourcedReceiver
from diffura.schemes.cw_gabor.paper.unsourced import ConstantWeightReceiver
from diffura.schemes.link import Frames, Link, Ratio

MAX_COLUMNS = 1 << 30


class ConstantWeightLink(Link):
    """Unsourced access in one block, or in a frame of several."""

    encoder: ConstantWeightEncoder

    def stock_signals(self, bits: Tensor, gains: Tensor, senders: Tensor | None) -> Tensor:
        """Add each user's signal to its block alone, without forming whole codewords."""
        encoder, frames = self.encoder, len(bits)
        if encoder.blocks == 1:
            named = () if senders is None else (senders,)
            return self.channel.superpose(encoder.encode(bits, *named), gains)
        words = encoder.code.encode(bits)
        waveforms = encoder.waveforms(words).flatten(0, 1)
        alone = self.channel.superpose(waveforms[:, None], gains.flatten(0, 1)[:, None])
        first = encoder.blocks * torch.arange(frames, device=bits.device)[:, None]
        blocks = alone.new_zeros(frames * encoder.blocks, *alone.shape[1:])
        blocks = blocks.index_add(0, (first + encoder.block_of(words)).flatten(), alone)
        return blocks.view(frames, self.channel_uses, -1)

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver. Only the labelled genie is told what was sent."""
        if isinstance(self.receiver, GenieReceiver):
            return self.receiver(frames.y, frames.n0, self._sent(frames))
        return super().receive(frames)

    def loss(self, frames: Frames) -> Tensor:
        """The loss that fits the receiver, per user, and that of a learned prior of the gains."""
        return self._decoding_loss(frames) + self.gain_prior_loss(frames)

    def detected(self, frames: Frames, detected: Tensor) -> Tensor:
        """The users with all their columns in the support of a block, bool [blocks, columns]."""
        sent = self._sent(frames)[0]
        return detected[:, self.encoder.columns(sent[:, 1:], sent[:, 0])].all(-1).any(0)

    def _decoding_loss(self, frames: Frames) -> Tensor:
        receiver, sent = self.receiver, self._sent(frames)
        if isinstance(receiver, ConstantWeightReceiver):
            blocks = self.encoder.block_of(sent[..., 1:])
            placed = torch.cat([blocks[..., None], sent[..., 1:]], -1)
            support, tested = receiver.unroll_words(frames.y, frames.n0)
            loss = losses.support_loss(support, placed, receiver.outer)
            if tested is None:
                return loss
            return (
                loss
                + losses.codeword_test_loss(tested, by_block(self.encoder, sent)) / blocks.numel()
            )
        if isinstance(receiver, SourcedReceiver):
            beliefs = receiver.unroll(frames.y, frames.n0)
            return losses.sourced_loss(beliefs, sent, self.encoder.code.dimension)
        if isinstance(receiver, EnhancedReceiver):
            search = receiver.unroll_batch(frames.y, frames.n0)
            return losses.search_loss(search, by_block(self.encoder, sent)) / sent[..., 0].numel()
        return super().loss(frames)

    def _sent(self, frames: Frames) -> Tensor:
        """Each user's dictionary and then its symbols, int64 [frames, users, 1 + sections]."""
        words = self.encoder.code.encode(frames.bits)
        owners = torch.zeros_like(words[..., 0]) if frames.senders is None else frames.senders
        return torch.cat([owners[..., None], words], -1)


class SourcedLink(ConstantWeightLink):
    """Sourced access: `users` of the configured users are active, and the list names them."""

    def draw_senders(self, source: torch.Generator) -> Tensor:
        """A uniform choice of distinct users."""
        return torch.randperm(self.encoder.dictionaries, generator=source, device="cpu")[
            : self.users
        ]

    def measure(self, frames: Frames, decoded: Decoded) -> dict[str, Ratio]:
        """Active users that are not named, and idle ones that are, whatever their messages."""
        assert decoded.senders is not None and frames.senders is not None
        named = (decoded.senders[..., None] == frames.senders[:, None]).any(-1) & decoded.valid
        hits, listed = named.sum(1), decoded.valid.sum(1)
        active = torch.full_like(hits, frames.bits.shape[1])
        idle = (self.encoder.dictionaries - active).clamp_min(1)
        return {
            "missed_activity": Ratio(active - hits, active),
            "false_activity": Ratio(listed - hits, idle),
        }


def _length(length: int | None, columns: int, channel: Channel) -> int:
    require(columns <= MAX_COLUMNS, f"a dictionary has at most 2^30 columns, not {columns}")
    if length is None:
        return shortest_gabor_length(columns, channel.taps)
    return require_int("scheme.length", length)


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., Receiver],
    codebook: CodebookFactory,
    sections: int = 5,
    message_symbols: int = 3,
    symbol_bits: int = 12,
    length: int | None = None,
    blocks: int = 1,
) -> Link:
    """The unsourced link with RS(sections, message_symbols) over GF(2^symbol_bits)."""
    code = ReedSolomon(sections, message_symbols, symbol_bits)
    require(code.checks > 0, "unsourced access needs scheme.message_symbols < scheme.sections")
    require(blocks == 1 or channel.taps == 1, "channel=multipath needs scheme.blocks=1")
    columns = sections * code.field.size
    encoder = ConstantWeightEncoder(
        code, codebook(_length(length, columns, channel), columns), blocks
    )
    return ConstantWeightLink(encoder, channel, receiver(encoder, channel, users), users)


def assemble_sourced(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., Receiver],
    codebook: CodebookFactory,
    configured_users: int = 10,
    sections: int = 15,
    message_symbols: int = 9,
    symbol_bits: int = 4,
    length: int | None = 257,
    stride: int | None = None,
) -> Link:
    """The sourced link. Each user's dictionary starts `stride` columns after the one before."""
    code = ReedSolomon(sections, message_symbols, symbol_bits)
    configured = require_int("scheme.configured_users", configured_users)
    require(
        require_int("users", users) <= configured,
        f"users={users} exceeds scheme.configured_users={configured}; raise that",
    )
    width = sections * code.field.size
    columns = configured * (
        width if stride is None else require_int("scheme.stride", stride, width)
    )
    encoder = SourcedEncoder(code, codebook(_length(length, columns, channel), columns), configured)
    return SourcedLink(encoder, channel, receiver(encoder, channel, users), users)
