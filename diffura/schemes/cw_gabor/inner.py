"""The inner decoder, Algorithm 1, on the dictionaries and sections of an encoder."""

from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from diffura.channels import Channel
from diffura.channels.multipath import tap_responses
from diffura.errors import require, require_int, require_memory
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.denoisers import AWGNDenoiser, Denoiser, RayleighDenoiser
from diffura.schemes.base import Receiver
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder

UNUSED = 60.0  #: the prior LLR of a column that no user can send


class InnerReceiver(Receiver):
    """What all receivers of this scheme share: AMP, with the denoiser that the channel calls for.

    `steps`, if given, replaces `amp.steps`.
    """

    def __init__(
        self,
        encoder: ConstantWeightEncoder,
        channel: Channel,
        users: int,
        steps: int | None,
        amp: AMPSettings | None,
    ) -> None:
        super().__init__(encoder.channel_uses, channel.antennas)
        amp = AMPSettings() if amp is None else amp
        require(isinstance(amp, AMPSettings), f"receiver.amp must be AMPSettings, not {amp!r}")
        columns, width = encoder.codebook.columns, channel.taps * channel.antennas
        require_memory(
            f"AMP on {columns} columns and {width} gains", 80 * (columns + width) * width
        )
        self.encoder = encoder
        self.users = require_int("users", users)
        self.fading = channel.fading
        #: The mean number of active users on one dictionary in one block.
        self.load = users / (encoder.blocks * encoder.dictionaries)
        denoiser: Denoiser
        if channel.fading:
            denoiser = RayleighDenoiser(encoder.column_energy / channel.taps)
        else:
            others = (users - 1) / encoder.blocks if encoder.dictionaries == 1 else 0
            denoiser = AWGNDenoiser(encoder.column_energy, others / (2 * encoder.code.field.size))
        responses = tap_responses(encoder.codebook.rows, channel.taps) if channel.taps > 1 else None
        self.amp = MMVAMP(denoiser, amp if steps is None else replace(amp, steps=steps), responses)

    def split_blocks(self, y: Tensor, n0: float) -> tuple[Tensor, float]:
        """[frames, uses, antennas] -> [frames, blocks, block length, antennas], and its noise.

        Without fading all antennas carry the same signal, and their mean loses nothing.
        """
        blocks = y.unflatten(1, (self.encoder.blocks, -1))
        return (blocks, n0) if self.fading else (blocks.mean(-1, keepdim=True), n0 / self.antennas)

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
