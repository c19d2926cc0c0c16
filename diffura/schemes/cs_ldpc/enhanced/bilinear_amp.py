"""The step of the bilinear AMP form, on the preambles and the data together.

At many antennas, what soft cancellation leaves is white noise, and a matched filter with Onsager
terms does the work of the LMMSE form's matrix inverses.
"""

import math

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages
from diffura.inference.mimo import sparse_symbols as sparse
from diffura.inference.mimo.detection import demodulate, modulate
from diffura.inference.mimo.gains import GainEstimator, inner, mean_power
from diffura.iteration import Iteration
from diffura.schemes.cs_ldpc.enhanced.bilinear_state import (
    BilinearState,
    Candidates,
    Frame,
    Layout,
    Residuals,
    activity,
    estimate,
)
from diffura.schemes.cs_ldpc.enhanced.lmmse import CHECKS_PER_STEP, TurboDecoder

#: A use's noise is at least this share of its residual's power, which stops a local divergence.
LEAST_SHARE = 0.7
#: If a step raises the noise by this factor, the pace halves; otherwise it recovers.
RISING, RECOVERY, LEAST_PACE = 1.05, 1.2, 0.25


class BilinearAmp(Iteration[BilinearState]):
    """It takes the learnable constants of `turbo`; `symbol_damping` multiplies `damping`."""

    def __init__(
        self, turbo: TurboDecoder, gains: GainEstimator, users: int, damping: float
    ) -> None:
        super().__init__()
        self.turbo, self.encoder, self.gains, self.damping = turbo, turbo.encoder, gains, damping
        #: Of one more user on a given preamble.
        self.prior_odds = math.log(users / self.encoder.codebook.columns)

    def assemble(
        self, frame: Frame, candidates: Candidates, residuals: Residuals, checks: CheckMessages
    ) -> BilinearState:
        """The state of these candidates."""
        encoder, preambles = self.encoder, candidates.preambles
        leaders = (preambles[:, :, None] == preambles[:, None]).byte().argmax(2)
        layout = Layout(encoder.pilots(preambles), encoder.positions(preambles), leaders)
        channels = estimate(self.gains, candidates, layout, residuals.head_precision)
        posterior = candidates.symbols + checks.extrinsic
        return BilinearState(frame, candidates, layout, residuals, channels, checks, posterior)

    def forward(self, state: BilinearState, index: int) -> BilinearState:
        """Cancel the soft users, gather the evidence on channels and symbols, run the checks."""
        decoder, old = self.turbo.decoder, state.candidates
        head, head_precision, preamble_field = self._hear_preambles(state)
        signs = torch.where(old.pinned == 0, torch.tanh(state.posterior / 2), old.pinned)
        symbols = modulate(self.encoder.symbol_amplitude * signs, self.encoder.bits_per_symbol)
        data, weights, field, precision, llr = self._hear_data(state, symbols, index)

        fresh = Residuals(head, head_precision, data, weights)
        pace = _pace(state, fresh)
        damping = self.damping * decoder.symbol_damping(index) * pace
        residuals = Residuals(
            *(_mix(*pair, damping) for pair in zip(state.residuals, fresh, strict=True))
        )
        new = old._replace(
            preamble_field=_mix(old.preamble_field, preamble_field, damping),
            data_field=_mix(old.data_field, field, damping),
            data_precision=_mix(old.data_precision, precision, damping),
            symbols=_mix(old.symbols, llr, damping),
            past_symbols=_mix(old.past_symbols, symbols, damping),
            past_gains=_mix(old.past_gains, state.channels.mean, damping),
        )
        channels = estimate(self.gains, new, state.layout, residuals.head_precision)
        llr = decoder.symbol_weight(index) * new.symbols
        checks = self.turbo.checks.iterate(llr, state.checks, [index] * CHECKS_PER_STEP)
        return state._replace(
            frame=state.frame._replace(pace=pace),
            candidates=new._replace(log_odds=channels.log_ratio + self.prior_odds),
            residuals=residuals,
            channels=channels,
            checks=checks,
            posterior=llr + checks.extrinsic,
        )

    def _hear_preambles(self, state: BilinearState) -> tuple[Tensor, Tensor, Tensor]:
        """The preambles' residual, its precision, and each candidate's field."""
        layout, channels, old = state.layout, state.channels, state.residuals
        rows, energy = self.encoder.preamble_length, self.encoder.preamble_amplitude.square()
        active = activity(state.candidates)
        gains = active * channels.mean
        variance = active * (channels.variance + (1 - active) * mean_power(channels.mean))
        response = (variance * channels.precision).sum(1, keepdim=True) / old.head_precision
        left = state.frame.y[:, :rows] - (gains.mT @ layout.pilots).mT
        left = left + old.head * (response * energy / rows)
        weight = 1 / mean_power(left).mean(1, keepdim=True).maximum(state.frame.floor)
        head, precision = left * weight, energy * weight
        matched = (head.conj().resolve_conj().mT @ layout.pilots.mT).mH.contiguous()
        return head, precision, matched + precision * layout.shared(gains)

    def _hear_data(self, state: BilinearState, symbols: Tensor, index: int) -> tuple[Tensor, ...]:
        """The data's residual and weights; each channel's field and precision; each bit's LLR."""
        encoder, old, past = self.encoder, state.candidates, state.residuals.data
        positions, (gains, variance, *_) = state.layout.positions, state.channels
        amplitude, uses, antennas = encoder.symbol_amplitude, encoder.data_length, gains.shape[-1]
        active, strength = activity(old), mean_power(gains)
        known = symbols.real.square() + symbols.imag.square()
        doubt = amplitude.square() - known

        unsure = active * (variance + (1 - active) * strength)
        spread = doubt * (active * strength) + known * unsure
        spread = sparse.total_at_uses(spread, positions, uses)[..., None]
        left = state.frame.y[:, -uses:] - sparse.superpose(symbols, positions, active * gains, uses)
        left = left + _scaled(past, spread)
        both = sparse.total_at_uses(doubt * (active * variance), positions, uses)
        spread = spread + both[..., None]
        misfit = mean_power(left)
        noise = (misfit - spread).mean(1, keepdim=True).maximum(state.frame.floor)
        weights = 1 / (noise + spread).maximum(LEAST_SHARE * misfit)
        data, weights = _scaled(left, weights), weights[..., 0]

        # An estimate that was fitted to a use's noise would confirm itself there.
        echo = sparse.at_symbols(self.turbo.onsager(index) * inner(past, data)[..., 0], positions)
        own = sparse.at_symbols(weights, positions)
        precision = (known * own).sum(-1, keepdim=True)
        field = sparse.correlate(symbols, positions, data) + gains * (active * precision)
        field = field - old.past_gains * (doubt * echo).sum(-1, keepdim=True) / antennas
        matched = sparse.match(gains, positions, data)
        matched = matched + symbols * (own * (antennas * active * strength))
        matched = matched - old.past_symbols * (variance * echo)
        llr = 4 * amplitude * demodulate(matched, encoder.bits_per_symbol)
        return data, weights, field, precision, llr


def _pace(state: BilinearState, fresh: Residuals) -> Tensor:
    old, pace = state.residuals, state.frame.pace
    rising = RISING * fresh.weights.mean(1) < old.weights.mean(1)
    rising = rising[:, None, None] | (RISING * fresh.head_precision < old.head_precision)
    return torch.where(rising, pace / 2, pace * RECOVERY).clamp(LEAST_PACE, 1)


def _scaled(x: Tensor, factor: Tensor) -> Tensor:
    """Complex [..., antennas] times real [..., 1], without making the factor complex."""
    pairs = torch.view_as_real(x).flatten(-2) * factor
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def _mix(old: Tensor, new: Tensor, damping: Tensor) -> Tensor:
    """A quick `damp`, with a weight for each frame."""
    if old.is_complex():
        pairs = _mix(torch.view_as_real(old), torch.view_as_real(new), damping)
        return torch.view_as_complex(pairs)
    return old.flatten(1).lerp(new.flatten(1), damping[:, 0]).view(old.shape)
