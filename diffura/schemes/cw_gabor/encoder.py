"""Reed-Solomon symbols choose one dictionary column in each section, and the columns are added."""

import math

import torch
from torch import Tensor

from diffura.codebooks import Codebook
from diffura.codes.reed_solomon import ReedSolomon
from diffura.errors import require, require_int
from diffura.schemes.base import Encoder
from diffura.seeding import derive_seed

MAX_BLOCKS = 100_000


class ConstantWeightEncoder(Encoder):
    """Unsourced access, (6): all users share the dictionary, and each sends in one of `blocks`.

    The block is a hash of the message, so it is uniform and needs no state at the sender.
    """

    #: The number of dictionaries, and the distance between their first columns.
    dictionaries = 1
    stride: int
    sections: Tensor  #: the first column of each

    def __init__(self, code: ReedSolomon, codebook: Codebook, blocks: int = 1) -> None:
        self.blocks = require_int("scheme.blocks", blocks, 1, MAX_BLOCKS)
        super().__init__(code.message_bits, blocks * codebook.rows)
        self.code = code
        self.codebook = codebook
        self.stride = code.length * code.field.size
        sections = torch.arange(0, self.stride, code.field.size, device="cpu")
        self.register_buffer("sections", sections, persistent=False)
        self.column_energy = code.message_bits / code.length
        require(
            codebook.columns >= self.stride,
            f"the code needs a codebook of {self.stride} columns, not {codebook.columns}",
        )

    def columns(self, words: Tensor, owners: Tensor | int = 0) -> Tensor:
        """Codewords [..., sections] of the dictionaries `owners` [...] -> their columns."""
        if isinstance(owners, Tensor):
            return words + self.sections + owners[..., None] * self.stride
        return words + (self.sections + owners * self.stride if owners else self.sections)

    def waveforms(self, words: Tensor, owners: Tensor | int = 0) -> Tensor:
        """s = A c, (5): codewords [..., sections] -> complex [..., block length]."""
        selected = self.codebook.select(self.columns(words, owners))
        return math.sqrt(self.column_energy) * selected.sum(-2)

    def block_of(self, words: Tensor) -> Tensor:
        """Codewords [..., sections] -> the block that each is sent in, int64 [...].

        The hash is BLAKE2, so with several blocks the codewords go to the host, once a batch.
        """
        if self.blocks == 1:
            return torch.zeros_like(words[..., 0])
        listed = words.reshape(-1, words.shape[-1]).tolist()
        blocks = [derive_seed("block", *word) % self.blocks for word in listed]
        return words.new_tensor(blocks).reshape(words.shape[:-1])

    def encode(self, bits: Tensor) -> Tensor:
        """[frames, users, message_bits] -> complex [frames, users, blocks · block length]."""
        words = self.code.encode(bits)
        if self.blocks == 1:
            return self.waveforms(words)
        chosen = self.block_of(words)[..., None] == torch.arange(self.blocks, device=bits.device)
        return (chosen[..., None] * self.waveforms(words)[..., None, :]).flatten(-2)


class SourcedEncoder(ConstantWeightEncoder):
    """Sourced access, (8): the codebook is cut into a dictionary for each of `configured` users."""

    def __init__(self, code: ReedSolomon, codebook: Codebook, configured: int) -> None:
        super().__init__(code, codebook)
        self.dictionaries = require_int("scheme.configured_users", configured)
        require(
            codebook.columns % configured == 0 and codebook.columns >= configured * self.stride,
            f"{codebook.columns} columns do not split into {configured} equal dictionaries "
            f"of at least {self.stride}",
        )
        self.stride = codebook.columns // configured

    def encode(self, bits: Tensor, senders: Tensor | None = None) -> Tensor:
        """`senders`, int64 [frames, users], names each user; by default they are 0, 1, ..."""
        if senders is None:
            senders = torch.arange(bits.shape[1], device=bits.device).expand(bits.shape[:2])
        senders = torch.as_tensor(senders, device=bits.device)
        require(
            senders.shape == bits.shape[:2]
            and not senders.is_floating_point()
            and ((senders >= 0) & (senders < self.dictionaries)).all(),
            f"senders must be {list(bits.shape[:2])} whole numbers below {self.dictionaries}, "
            "the number of configured users",
        )
        return self.waveforms(self.code.encode(bits), senders.long())
