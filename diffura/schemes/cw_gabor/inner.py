"""The inner decoder, Algorithm 1, on the dictionaries and sections of an encoder."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura import machine
from diffura.channels import Channel
from diffura.channels.multipath import tap_responses
from diffura.errors import require, require_bool, require_int, require_memory
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import AWGNDenoiser, Denoiser, RayleighDenoiser
from diffura.inference.amp.gain_prior import MAX_COMPONENTS, GainPrior
from diffura.inference.amp.mixture_denoiser import MixtureDenoiser
from diffura.inference.parts import Candidates
from diffura.iteration import Snapshot, report, watched
from diffura.iteration.batches import in_batches, join_frames
from diffura.iteration.lists import take_entries, valid_first
from diffura.kernels import use_kernels
from diffura.kernels.gradients import needs_gradient
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder

UNUSED = 60.0  #: the prior LLR of a column that no user can send
CACHE_BYTES = 1 << 24  #: with kernels, blocks go together until they need about this much


class InnerReceiver(Receiver):
    """What all receivers of this scheme share: AMP, with the denoiser that the channel calls for.

    `steps`, if given, replaces `amp.steps`. Under fading, `gain_components` above 0 make the prior
    of the gains a learnable mixture over their power, and `gain_covariance` adds the antennas'.
    """

    accept_statistics = 1  # the score, compressed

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

    @property
    def parts(self) -> dict[str, str]:
        """AMP's denoiser too, and under fading the prior of the gains."""
        prior = {"gain_prior": "amp.gain_prior"} if self.fading else {}
        return super().parts | {"denoiser": "amp.denoiser"} | prior

    def gradient_if_needed(self, *inputs: Tensor) -> torch.set_grad_enabled:
        """A context for AMP on `inputs`: if nothing that moves it is trained, kernels stand in."""
        prior = self.amp.gain_prior
        fitted = {*prior.parameters()} if prior and getattr(prior, "by_likelihood", False) else ()
        own = (part for part in self.amp.parameters() if part not in fitted)
        return torch.set_grad_enabled(needs_gradient(*inputs, *own, self.encoder))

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
    ) -> tuple[Tensor, ...]:
        """Map `work` over tensors [frames, blocks, ...]. It takes and returns [blocks, ...].

        The blocks of a batch go together, as far as the processor's cache holds them where kernels
        stand in, and a quarter of the memory elsewhere.
        """
        if blocks.shape[:2] == (1, 1):
            return tuple(each[None] for each in work(*(each[0] for each in (blocks, *others))))
        room = CACHE_BYTES if use_kernels(blocks) else machine.memory(blocks.device)[0] / 4
        size = max(int(room / self.block_bytes), 1)

        def batch(*tensors: Tensor) -> tuple[Tensor, ...]:
            parts = zip(*(each.flatten(0, 1).split(size) for each in tensors), strict=True)
            results = join_frames([work(*part) for part in parts])
            return tuple(each.unflatten(0, tensors[0].shape[:2]) for each in results)

        return in_batches(batch, blocks, *others)

    def listed(
        self, words: Tensor, scores: Tensor, margin: Tensor | None, senders: Tensor | None = None
    ) -> Decoded:
        """The messages of the codewords [frames, list, sections], best first; `users` at most.

        A score of -inf marks an empty place. The receiver's own test passes if `margin` is above 0.
        With None, all have passed it, and the scores are log-probabilities.
        """
        held = scores > -math.inf
        bits = self.encoder.code.message(words * held[..., None])

        def candidates() -> Candidates:
            own = 1 / (1 - scores) if margin is None else margin
            return Candidates(bits, own, scores[..., None].asinh(), held)

        valid = self.accepted(held if margin is None else held & (margin > 0), candidates)
        if watched():
            report(Snapshot("accept test", decoded=bits[held], accepted=bits[valid]))
        found = bits, valid, scores, None if senders is None else senders * held
        if valid.shape[1] > self.users:
            found = take_entries(found, valid_first(valid, self.users))
        return Decoded(*found[:2], scores=found[2], senders=found[3])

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
