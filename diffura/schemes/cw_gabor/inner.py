"""The inner decoder, Algorithm 1, on the dictionaries and sections of an encoder."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura import machine
from diffura.channels import Channel
from diffura.channels.multipath import tap_responses
from diffura.codes.distinct import best_distinct
from diffura.errors import require, require_bool, require_int, require_memory
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import AWGNDenoiser, Denoiser, RayleighDenoiser
from diffura.inference.amp.gain_prior import MAX_COMPONENTS, GainPrior
from diffura.inference.amp.mixture_denoiser import MixtureDenoiser
from diffura.kernels import use_kernels
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder

UNUSED = 60.0  #: the prior LLR of a column that no user can send
CACHE_BYTES = 1 << 24  #: with kernels, blocks go together until they need about this much


class InnerReceiver(Receiver):
    """What all receivers of this scheme share: AMP, with the denoiser that the channel calls for.

    `steps`, if given, replaces `amp.steps`. Under fading, `gain_components` above 0 make the prior
    of the gains a learnable mixture over their power, and `gain_covariance` adds the antennas'.
    """

    def __init__(
        self,
        encoder: ConstantWeightEncoder,
        channel: Channel,
        users: int,
        steps: int | None,
        amp: AMPSettings | None,
        gain_components: int = 0,
        gain_covariance: bool = False,
    ) -> None:
        super().__init__(encoder.channel_uses, channel.antennas)
        amp = AMPSettings() if amp is None else amp
        require(isinstance(amp, AMPSettings), f"receiver.amp must be AMPSettings, not {amp!r}")
        columns, width = encoder.codebook.columns, channel.taps * channel.antennas
        self.block_bytes = 80 * (columns + width) * width
        require_memory(f"AMP on {columns} columns and {width} gains", self.block_bytes)
        self.encoder = encoder
        self.users = require_int("users", users)
        self.fading = channel.fading
        #: The mean number of active users on one dictionary in one block.
        self.load = users / (encoder.blocks * encoder.dictionaries)
        denoiser: Denoiser
        components = require_int("receiver.gain_components", gain_components, 0, MAX_COMPONENTS)
        antennas = require_bool("receiver.gain_covariance", gain_covariance) and channel.antennas
        if channel.fading and (components or antennas):
            prior = GainPrior(components or 1, antennas or None, by_likelihood=True)
            denoiser = MixtureDenoiser(encoder.column_energy / channel.taps, prior)
        elif channel.fading:
            denoiser = RayleighDenoiser(encoder.column_energy / channel.taps)
        else:
            others = (users - 1) / encoder.blocks if encoder.dictionaries == 1 else 0
            denoiser = AWGNDenoiser(encoder.column_energy, others / (2 * encoder.code.field.size))
        responses = tap_responses(encoder.codebook.rows, channel.taps) if channel.taps > 1 else None
        self.amp = MMVAMP(denoiser, amp if steps is None else replace(amp, steps=steps), responses)

    def gradient_if_needed(self, *inputs: Tensor) -> torch.set_grad_enabled:
        """A context for AMP on `inputs`: if nothing that moves it is trained, kernels stand in."""
        own = (part for name, part in self.amp.named_parameters() if "denoiser" not in name)
        moving = (*inputs, *own, *self.encoder.parameters())
        return torch.set_grad_enabled(
            torch.is_grad_enabled() and any(t.requires_grad for t in moving)
        )

    def split_blocks(self, y: Tensor, n0: float) -> tuple[Tensor, float]:
        """[frames, uses, antennas] -> [frames, blocks, block length, antennas], and its noise.

        Without fading all antennas carry the same signal, and their mean loses nothing.
        """
        blocks = y.unflatten(1, (self.encoder.blocks, -1))
        if self.fading or self.antennas == 1:
            return blocks, n0
        return blocks.mean(-1, keepdim=True), n0 / self.antennas

    def in_parts(
        self, work: Callable[..., tuple[Tensor, ...]], blocks: Tensor, *others: Tensor
    ) -> list[Tensor]:
        """Map `work` over tensors [frames, blocks, ...]. It takes and returns [blocks, ...].

        All blocks of all frames go together, as far as a quarter of the memory holds them. With
        kernels, frames go apart, so that not even their rounding depends on the batch.
        """
        fused = use_kernels(blocks)
        room = CACHE_BYTES if fused else machine.memory(blocks.device)[0] / 4
        size = max(int(room / self.block_bytes), 1)
        if blocks.shape[:2] == (1, 1):
            return [result[None] for result in work(*(t[0] for t in (blocks, *others)))]
        tensors = (t if fused else t.flatten(0, 1)[None] for t in (blocks, *others))
        results = [
            work(*(t[start : start + size] for t in group))
            for group in zip(*tensors, strict=True)
            for start in range(0, len(group[0]), size)
        ]
        return [torch.cat(r).unflatten(0, blocks.shape[:2]) for r in zip(*results, strict=True)]

    def best_of_blocks(self, words: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The `users` best words of each frame, from [frames, blocks, list, ...]."""
        return best_distinct(words.flatten(1, 2), scores.flatten(1), self.users)

    def listed(self, words: Tensor, valid: Tensor, senders: Tensor | None = None) -> Decoded:
        """The messages of codewords [frames, list, sections], with zeros where not `valid`."""
        bits = self.encoder.code.message(words * valid[..., None])
        return Decoded(bits, valid, senders=None if senders is None else senders * valid)

    def by_symbol(self, by_column: Tensor) -> Tensor:
        """[frames, columns, ...] -> [frames, dictionaries, sections, q, ...]."""
        encoder, shape = self.encoder, (self.encoder.code.length, self.encoder.code.field.size)
        used = by_column[:, : encoder.dictionaries * encoder.stride]
        grouped = used.unflatten(1, (encoder.dictionaries, -1))[:, :, : shape[0] * shape[1]]
        return grouped.unflatten(2, shape)

    def by_column(self, prior: Tensor) -> Tensor:
        """Prior LLRs [frames, dictionaries, sections, q] -> [frames, columns]."""
        width = self.encoder.codebook.columns // self.encoder.dictionaries
        flat = prior.flatten(2)
        return pad(flat, (0, width - flat.shape[-1]), value=UNUSED).flatten(1)


def staying_and_leaving(done: Tensor) -> tuple[Tensor, ...]:
    """The indices where `done` is false, and where it is true, for one wait for the device."""
    return done.long().argsort(stable=True).tensor_split([len(done) - int(done.sum())])


def in_order(parts: list[tuple[Tensor, ...]]) -> list[Tensor]:
    """Join the results of frames that left a batch in turn. Each part leads with their numbers."""
    if len(parts) == 1:
        return list(parts[0][1:])
    numbers, *results = map(torch.cat, zip(*parts, strict=True))
    order = numbers.argsort()
    return [result[order] for result in results]
