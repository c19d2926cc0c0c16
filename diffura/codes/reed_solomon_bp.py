"""Soft-in soft-out belief propagation over GF(q) for Reed-Solomon codes."""

from collections.abc import Sequence

import scipy.linalg
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import pad

from diffura.codes.llrs import scale_for
from diffura.codes.reed_solomon import ReedSolomon
from diffura.codes.reed_solomon_bp_kernel import FLOOR, propagate
from diffura.errors import require_int
from diffura.kernels import use_kernels
from diffura.parameters import Bounded
from diffura.tensors import as_real

MAX_ITERATIONS = 1000
#: By how much a position's best score leads its second, in a word that is scaled down.
USUAL_LEAD = 4.0


class SymbolBP(nn.Module):
    """Sum-product decoding, with the check nodes in the Walsh-Hadamard domain.

    A Reed-Solomon code has no sparse graph, so each word gets its own: every check joins the
    `dimension` most reliable symbols to one of the others. That graph is full of short cycles,
    and `weight` scales the messages that the reliable symbols receive to make up for them.
    With `rounds`, each round of an outer loop has a weight of its own. With `rescale`, a word of
    large scores is decoded at a usual size, since the messages saturate.
    """

    outer: Tensor
    inner: Tensor

    def __init__(
        self,
        code: ReedSolomon,
        iterations: int = 3,
        weight: float | Sequence[float] = 0.5,
        rounds: int | None = None,
        rescale: bool = True,
    ) -> None:
        super().__init__()
        self.code, self.rescale = code, rescale
        self.iterations = require_int("the number of BP iterations", iterations, 1, MAX_ITERATIONS)
        self.weight = Bounded("the weight of a BP message", weight, 0.0, 2.0, rounds)
        half = code.field.bits // 2
        for name, bits in (("outer", half), ("inner", code.field.bits - half)):
            matrix = torch.tensor(scipy.linalg.hadamard(1 << bits), device="cpu").float()
            self.register_buffer(name, matrix, persistent=False)

    def forward(self, beliefs: Tensor | ArrayLike, round_: int = 0) -> Tensor:
        """Symbol log-probabilities [..., length, q] -> the extrinsic ones, of the same shape."""
        code, size, weight = self.code, self.code.field.size, self.weight(round_)
        beliefs = as_real("beliefs", beliefs, ("...", code.length, size), self.outer.device)
        beliefs = beliefs.to(self.outer.dtype)
        scale = scale_for(beliefs.topk(2).values.diff()[..., 0], USUAL_LEAD) if self.rescale else 1
        if not isinstance(scale, Tensor):
            return self._propagate(beliefs.log_softmax(-1), weight)
        extrinsic = self._propagate((beliefs * scale[..., None]).log_softmax(-1), weight)
        return (extrinsic / scale[..., None]).log_softmax(-1)

    def _propagate(self, beliefs: Tensor, weight: Tensor) -> Tensor:
        code, size = self.code, self.code.field.size
        if use_kernels(beliefs, self):
            return self._fused(beliefs, float(weight)).log_softmax(-1)
        order = beliefs.amax(-1).argsort(dim=-1, descending=True, stable=True)
        known, rest = order[..., : code.dimension], order[..., code.dimension :]
        gains = code.generator(known).take_along_dim(rest[..., None, :], -1).mT
        # [..., checks, dimension, q]: what each value of a reliable symbol adds to each check.
        scaled = code.field.multiply(gains[..., None], torch.arange(size, device=beliefs.device))
        unscaled = scaled.argsort(-1)
        reliable = beliefs.take_along_dim(known[..., None], -2)[..., None, :, :]
        others = self._transform(beliefs.take_along_dim(rest[..., None], -2).exp())[..., None, :]
        to_reliable = reliable.new_zeros(scaled.shape)
        for _ in range(self.iterations):
            to_checks = (reliable + to_reliable.sum(-3, keepdim=True) - to_reliable).softmax(-1)
            spectra = self._transform(to_checks.gather(-1, unscaled))
            before = _running_product(torch.cat([others, spectra[..., :-1, :]], -2))
            onwards = _running_product(spectra.flip(-2)).flip(-2)
            after = torch.cat([onwards[..., 1:, :], torch.ones_like(others)], -2)
            to_reliable = weight * self._log_inverse(before * after).gather(-1, scaled)
        extrinsic = torch.cat([to_reliable.sum(-3), self._log_inverse(onwards[..., 0, :])], -2)
        return extrinsic.take_along_dim(order.argsort(-1)[..., None], -2).log_softmax(-1)

    def _fused(self, beliefs: Tensor, weight: float) -> Tensor:
        code, words = self.code, beliefs.float().reshape(-1, *beliefs.shape[-2:]).contiguous()
        tables = (code.field.exp, code.field.log, code.log_distances, code.log_multipliers)
        extrinsic, arrays = torch.empty_like(words), (*(t.numpy() for t in tables), code.dimension)
        propagate(words.numpy(), arrays, self.iterations, weight, extrinsic.numpy())
        return extrinsic.view(beliefs.shape)

    def _transform(self, x: Tensor) -> Tensor:
        """The Walsh-Hadamard transform of the last axis, as two small matrix products."""
        once = x.unflatten(-1, (len(self.outer), -1)) @ self.inner
        return (once.mT.contiguous() @ self.outer).mT.flatten(-2)

    def _log_inverse(self, spectrum: Tensor) -> Tensor:
        return (self._transform(spectrum) / spectrum.shape[-1]).clamp_min(FLOOR).log()


def _running_product(x: Tensor) -> Tensor:
    """`cumprod` on the last axis but one, by doubling: torch's own waits in its backward pass."""
    for power in range((x.shape[-2] - 1).bit_length()):
        x = x * pad(x[..., : -(1 << power), :], (0, 0, 1 << power, 0), value=1.0)
    return x
