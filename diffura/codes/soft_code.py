"""The interface of a channel code with a soft-in soft-out decoder."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import softplus

from diffura.codes.ldpc import MAX_LENGTH, row_reduce
from diffura.codes.ldpc_decoder import CheckMessages
from diffura.codes.llrs import finite, log_2cosh
from diffura.codes.ordered_statistics import nearby_codewords
from diffura.errors import require, require_int
from diffura.seeding import generator
from diffura.tensors import as_real, as_tensor

_LINEARITY_PROBES = 16


class SoftResult(NamedTuple):
    """What a code knows of a word."""

    extrinsic: Tensor  #: [..., length]: each coded bit's LLR, without its own input
    log_evidence: Tensor  #: [...]: log P(independent bits with the input LLRs form a codeword)


class SoftCode(nn.Module):
    """A binary code of `dimension` message bits and `length` coded bits.

    A subclass writes `encode` and `forward`. The other methods follow from those two, and may be
    overridden with better ones. `generator`, `message` and `decide` assume a linear code.
    """

    _generator: Tensor
    _inverse: Tensor

    def __init__(self, dimension: int, length: int) -> None:
        super().__init__()
        self.dimension = require_int("the code's dimension", dimension, 1, MAX_LENGTH)
        self.length = require_int("the code's length", length, dimension, MAX_LENGTH)
        for name in ("_generator", "_inverse"):  # filled on first use
            self.register_buffer(name, torch.zeros(0, device="cpu"), persistent=False)

    def encode(self, bits: Tensor) -> Tensor:
        """[..., dimension] of 0/1 -> int64 [..., length] of 0/1."""
        raise NotImplementedError(f"{type(self).__name__} needs encode(bits)")

    def forward(self, llr: Tensor) -> Tensor:
        """Channel LLRs [..., length] -> extrinsic LLRs [..., length]: the posterior less `llr`."""
        raise NotImplementedError(f"{type(self).__name__} needs forward(llr)")

    def infer(self, llr: Tensor) -> SoftResult:
        """The extrinsic LLRs and the log-evidence.

        By default the evidence is a Bethe-like estimate: the sum of what each bit's channel LLR
        adds to it, less the information in the message that this sum counts. It is exact for a
        decoder that knows nothing, and for one that is sure of a codeword.
        """
        llr = self.checked(llr)
        extrinsic = self._extrinsic(llr)
        own = log_2cosh(llr + extrinsic) - log_2cosh(llr) - log_2cosh(extrinsic)
        entropy = softplus(-extrinsic.abs()) + extrinsic.abs() * (-extrinsic.abs()).sigmoid()
        return SoftResult(extrinsic, own.sum(-1) + self.dimension * entropy.mean(-1))

    def decide(self, llr: Tensor) -> Tensor:
        """The likeliest message, int64 [..., dimension]; by default by ordered statistics."""
        with torch.no_grad():
            llr = self.checked(llr)
            signs = nearby_codewords(self, llr, llr + self._extrinsic(llr))
            return self.message(signs[..., 0, :] < 0)

    def start(self, *words: int) -> CheckMessages:
        """What a turbo loop keeps between its steps, for words with axes of these sizes."""
        zeros = self._generator.new_zeros
        return CheckMessages(zeros(1, 1, *words), zeros(self.length, *words))

    def iterate(self, llr: Tensor, messages: CheckMessages, steps: Sequence[int]) -> CheckMessages:
        """One step of a turbo loop. The result's `extrinsic` is [..., length].

        An iterative decoder goes on from `messages` for these of its `steps`. By default the word
        is decoded anew.
        """
        return CheckMessages(messages.edges, self._extrinsic(llr).movedim(-1, 0))

    @property
    def generator(self) -> Tensor:
        """Float [dimension, length] of 0/1: the codewords of the unit vectors."""
        if not len(self._generator):
            self._find_generator()
        return self._generator

    def message(self, words: Tensor | ArrayLike) -> Tensor:
        """[..., length] of 0/1 -> int64 [..., dimension]: the inverse of `encode`."""
        words = as_tensor("words", words, ("...", self.length), self.generator.device)
        return (words.to(self._inverse.dtype) @ self._inverse).long() & 1

    def is_codeword(self, words: Tensor | ArrayLike) -> Tensor:
        """[..., length] of 0/1 -> bool [...]."""
        words = as_tensor("words", words, ("...", self.length), self._generator.device)
        return (self.encode(self.message(words)) == words).all(-1)

    def checked(self, llr: Tensor | ArrayLike) -> Tensor:
        """`llr` as a real tensor [..., length] with no infinity, or one line of error."""
        return finite(as_real("llr", llr, ("...", self.length), self._generator.device))

    def _extrinsic(self, llr: Tensor) -> Tensor:
        name = f"the result of {type(self).__name__}.forward"
        return as_real(name, self(llr), tuple(llr.shape), llr.device)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _find_generator(self) -> None:
        name, like, size = type(self).__name__, self._generator, self.dimension
        probes = torch.randint(2, (_LINEARITY_PROBES, size), generator=generator(), device="cpu")
        bits = torch.cat([torch.eye(size, dtype=torch.int64, device="cpu"), probes])
        coded, shape = self.encode(bits.to(like.device)), (len(bits), self.length)
        words = as_tensor(f"the result of {name}.encode", coded, shape, like.device).cpu().float()
        require(
            (probes.float() @ words[:size] % 2).equal(words[size:]),
            f"{name}.encode is not linear over the bits 0 and 1, so it has no generator matrix; "
            "give the class its own message(words) and decide(llr)",
        )
        reduced, pivots = row_reduce(np.hstack([words[:size].numpy(), np.eye(size)]) > 0)
        require(
            pivots[-1] < self.length,
            f"{name} with {size} message bits in {self.length} gives two messages one codeword",
        )
        inverse = np.zeros((self.length, size), np.float32)
        inverse[pivots] = reduced[:, self.length :]
        self._generator, self._inverse = words[:size].to(like), torch.from_numpy(inverse).to(like)


#: (message bits, coded bits) -> a code. The config group `code` gives a scheme one of these.
CodeFactory = Callable[[int, int], SoftCode]


def build_code(factory: CodeFactory, dimension: int, length: int) -> SoftCode:
    """The factory's code, checked to be a `SoftCode` of these sizes."""
    code = factory(dimension, length)
    name = type(code).__name__
    require(isinstance(code, SoftCode), f"code must be a diffura.codes.SoftCode, not a {name}")
    require(
        (code.dimension, code.length) == (dimension, length),
        f"the scheme needs a code of {dimension} message bits in {length}, "
        f"but {name} has {code.dimension} in {code.length}",
    )
    return code


def is_replaced(module: nn.Module, kind: type[nn.Module], *methods: str) -> bool:
    """Whether `forward` or one of `methods` is hooked, or is not the one of `kind`.

    A shortcut round those methods is then barred, and the defaults of `SoftCode` call them.
    """
    return bool(module._forward_hooks or module._forward_pre_hooks) or any(
        getattr(getattr(module, name), "__func__", None) is not getattr(kind, name)
        for name in ("forward", *methods)
    )
