"""Sum-product decoding of an LDPC code, with learnable damping and message weights."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from diffura.codes.ldpc import LdpcCode
from diffura.codes.llrs import scale_for, usual_llr
from diffura.errors import require, require_int
from diffura.kernels import use_kernels
from diffura.kernels.gradients import fits_kernels, recomputed
from diffura.parameters import Damping, Positive, damp
from diffura.tensors import as_real

#: A product of tanh is scaled by this, which keeps a check's message under 14.5.
CERTAINTY = 1 - 1e-6
MAX_STEPS = 10_000
_WORDS_IN_CACHE = 128


class CheckMessages(NamedTuple):
    """What the checks tell the bits. The words' axes come last, which is what vectorises."""

    edges: Tensor  #: [checks, largest degree, ...], weighted; 0 on padding
    totals: Tensor  #: [length, ...]: the sum of the edges at each bit

    @property
    def extrinsic(self) -> Tensor:
        """The code's LLR of each bit, [..., length]."""
        return self.totals.movedim(0, -1)

    def take_frames(self, rows: Tensor) -> "CheckMessages":
        """The messages at these indices of the words' first axis."""
        return CheckMessages(self.edges.index_select(2, rows), self.totals.index_select(1, rows))


class LdpcDecoder(nn.Module):
    """Flooding belief propagation. With damping and weights of 1 it is plain sum-product."""

    def __init__(
        self,
        code: LdpcCode,
        steps: int = 30,
        damping: float | Sequence[float] = 1.0,
        check_weight: float | Sequence[float] = 1.0,
    ) -> None:
        super().__init__()
        self.code = code
        self.steps = require_int("steps", steps, 1, MAX_STEPS)
        self.check_damping = Damping("check_damping", damping, steps)
        self.check_weight = Positive("check_weight", check_weight, steps, 0.01, 10)

    def forward(self, llr: Tensor | ArrayLike) -> Tensor:
        """Channel LLRs [..., length] -> posterior LLRs, after all the steps."""
        llr = as_real("llr", llr, ("...", self.code.length), self.code.generator.device)
        require(not llr.isnan().any(), "llr holds NaN")
        scale = scale_for(llr, usual_llr(self.code.dimension / self.code.length))
        words = (scale * llr).reshape(-1, self.code.length).to(self.code.generator.dtype)
        blocks = words.split(_WORDS_IN_CACHE) if fits_kernels(llr) else (words,)
        extrinsic = [
            self.iterate(block, self.start(len(block)), range(self.steps)).extrinsic
            for block in blocks
        ]
        return llr + torch.cat(extrinsic).reshape(llr.shape) / scale

    def start(self, *words: int) -> CheckMessages:
        """The messages before the first step, for words with axes of these sizes."""
        zeros = self.code.generator.new_zeros
        return CheckMessages(
            zeros(*self.code.neighbours.shape, *words), zeros(self.code.length, *words)
        )

    def iterate(self, llr: Tensor, messages: CheckMessages, steps: Sequence[int]) -> CheckMessages:
        """Run these steps on channel LLRs [..., length], which a turbo loop may have changed.

        A backward pass keeps only the messages of each step, and computes the rest again.
        """
        neighbours, llr = self.code.neighbours, llr.movedim(-1, 0)
        dampings, weights = self.check_damping.value(), self.check_weight.value()
        chosen = [min(step, self.steps - 1) for step in steps]
        if use_kernels(llr) and use_kernels(messages.edges):
            arrays = (each.numpy()[chosen] for each in (dampings, weights))
            return _propagate(neighbours, llr, messages, *arrays)
        fused = fits_kernels(llr, messages.edges)
        for step in chosen:
            posterior = llr + messages.totals
            inputs = (neighbours, posterior, messages.edges, dampings[step], weights[step])
            outputs = _FusedStep.apply(*inputs) if fused else recomputed(check_step, *inputs)
            messages = CheckMessages(*outputs)
        return messages


def check_step(
    neighbours: Tensor, posterior: Tensor, edges: Tensor, damping: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The new edges and their totals, from each bit's `posterior` LLR [length, ...]."""
    length = len(posterior)
    present = (neighbours < length).view(*neighbours.shape, *[1] * (posterior.ndim - 1))
    bits = neighbours.clamp_max(length - 1).flatten()
    to_checks = posterior.index_select(0, bits).view(edges.shape) - edges
    signs = torch.where(present, torch.tanh(to_checks / 2), 1)
    before, after = _product_before(signs), _product_before(signs.flip(1)).flip(1)
    fresh = 2 * torch.atanh(CERTAINTY * before * after) * present
    edges = damp(edges, weight * fresh, damping)
    return edges, edges.new_zeros(posterior.shape).index_add(0, bits, edges.flatten(0, 1))


def _product_before(values: Tensor) -> Tensor:
    """The product of the earlier entries along axis 1. `cumprod`'s gradient waits for a device."""
    ones, span = torch.ones_like(values), 1
    product = torch.cat([ones[:, :1], values[:, :-1]], 1)
    while span < values.shape[1] - 1:
        product = product * torch.cat([ones[:, :span], product[:, :-span]], 1)
        span *= 2
    return product


def _array(tensor: Tensor, axes: int) -> Any:
    """A C-ordered array whose words share the one axis that follows the first `axes`."""
    array = tensor.detach().contiguous().numpy()
    return array.reshape(*array.shape[:axes], math.prod(array.shape[axes:]))


def _propagate(
    neighbours: Tensor, llr: Tensor, messages: CheckMessages, dampings: Any, weights: Any
) -> CheckMessages:
    from diffura.codes.ldpc_kernel import propagate

    edges, totals = (each.clone(memory_format=torch.contiguous_format) for each in messages)
    arrays = (_array(llr.float(), 1), _array(edges, 2), _array(totals, 1))
    propagate(neighbours.numpy(), *arrays, dampings, weights, CERTAINTY)
    return CheckMessages(edges, totals)


class _FusedStep(torch.autograd.Function):
    """`check_step`, with a kernel for each direction."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*inputs)
        neighbours, posterior, edges, *constants = inputs
        messages = CheckMessages(edges, torch.zeros_like(posterior))
        arrays = (each.detach().numpy()[None] for each in constants)
        return tuple(_propagate(neighbours, posterior, messages, *arrays))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_edges: Tensor, to_totals: Tensor) -> tuple[Tensor | None, ...]:
        from diffura.codes.ldpc_gradient_kernel import check_step_gradient

        neighbours, *inputs = ctx.saved_tensors
        posterior, edges, damping, weight = inputs
        arrays = (_array(posterior, 1), _array(edges, 2), _array(to_edges, 2), _array(to_totals, 1))
        gradients = check_step_gradient(
            neighbours.numpy(), *arrays, float(damping), float(weight), CERTAINTY
        )
        pairs = zip(gradients, inputs, strict=True)
        return None, *(torch.from_numpy(array).view(like.shape) for array, like in pairs)
