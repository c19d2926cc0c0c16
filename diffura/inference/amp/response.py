"""How the constants of an AMP step follow its state, on tensors and as a kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffura.inference.power import power
from diffura.kernels.compiler import kernel
from diffura.parameters import Response
from diffura.parameters.responses_kernel import shift

#: Damping and the Onsager gain are touchier than the noise scale and the prior.
_RATES = (0.1, 0.05, 0.1, 0.5)
_LEAST_LOAD = 1e-6


class AMPResponse(Response):
    """Factors on the damping, the Onsager gain, the noise scale and the prior odds of a step.

    It sees the residual's power against the noise, against an active row's energy and against the
    earlier residuals; the expected active rows for each row of A; whether it is the first step;
    and how far the residual crowds into few antenna directions, as under one very strong row.
    """

    def __init__(self) -> None:
        super().__init__(inputs=6, outputs=4)
        self.rates: Tensor
        self.register_buffer("rates", torch.tensor(_RATES, device="cpu"), persistent=False)

    def adapt(
        self,
        constants: Tensor,
        residual: Tensor,
        energy: Tensor,
        before: Tensor | None,
        n0: Tensor | float,
        signal: float,
        load: Tensor,
    ) -> Tensor:
        """A row of `MMVAMP.constants()` -> [frames, 4]. Both energies are [frames, antennas]."""
        now = energy.mean(-1, keepdim=True) + n0
        earlier = now if before is None else before.mean(-1, keepdim=True) + n0
        ratios = [now / n0, signal / now, load.reshape(-1, 1).expand_as(now) + _LEAST_LOAD]
        first, gram = torch.full_like(now, before is None), residual.mH @ residual
        trace = gram.diagonal(dim1=1, dim2=2).real.sum(1)[:, None, None] + 1e-20
        crowding = power(gram / trace).sum((1, 2))[:, None] * gram.shape[1]
        others = [(now / earlier).log(), first, crowding.clamp_min(1).log()]
        statistics = torch.cat([torch.cat(ratios, 1).log() / 3, *others], 1)
        shifts = self.shift(statistics) * self.rates
        scaled = constants[:3] * shifts[:, :3].exp()
        damping, prior_shift = scaled[:, :1].clamp_max(1), constants[3] - shifts[:, 3:]
        return torch.cat([damping, scaled[:, 1:], prior_shift], 1)

    def bound_kernel(self, n0: float, signal: float, load: float) -> Callable[..., Sequence[float]]:
        """`adapt` on one frame: (constants, residual, earlier energy, first) -> constants."""
        hidden, output = self.arrays()
        return lambda constants, residual, before, first: _adapt(
            hidden, output, tuple(constants), residual, before, first, n0, signal, load
        )


@kernel
def _adapt(
    hidden: Any,
    output: Any,
    constants: Any,
    residual: Any,
    before: Any,
    first: bool,
    n0: float,
    signal: float,
    load: float,
) -> tuple[float, float, float, float]:
    columns, total, squares = residual.T.copy(), 1e-20, 0.0
    for t in range(len(columns)):
        for u in range(t + 1):
            entry = np.complex64(0)
            for n in range(len(residual)):
                entry += columns[t, n] * columns[u, n].conjugate()
            squares += (1 + (u < t)) * (np.float64(entry.real) ** 2 + np.float64(entry.imag) ** 2)
        total += float(entry.real)
    now, statistics = total / residual.size + n0, np.empty(6, np.float32)
    statistics[5] = np.log(max(squares * len(columns) / total**2, 1.0))
    statistics[0], statistics[1] = np.log(now / n0) / 3, np.log(signal / now) / 3
    statistics[2], statistics[4] = np.log(load + _LEAST_LOAD) / 3, first
    statistics[3] = 0.0 if first else np.log(now / (before.mean() + n0))
    shifts = shift(hidden, output, statistics)
    return (
        min(constants[0] * np.exp(_RATES[0] * shifts[0]), 1.0),
        constants[1] * np.exp(_RATES[1] * shifts[1]),
        constants[2] * np.exp(_RATES[2] * shifts[2]),
        constants[3] - _RATES[3] * shifts[3],
    )
