"""The step of the bilinear AMP form, on the preambles and the data together.

At many antennas, what soft cancellation leaves is white noise, and a matched filter with Onsager
terms does the work of the LMMSE form's matrix inverses.
"""

import math

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages
from diffura.inference.mimo import sparse_symbols as sparse
from diffura.inference.mimo.bilinear_constants import BilinearConstants
from diffura.inference.mimo.bilinear_state import (
    BilinearState,
    Candidates,
    Frame,
    Layout,
    Residuals,
    activity,
    estimate,
)
from diffura.inference.mimo.detection import demodulate, modulate
from diffura.inference.mimo.gains import GainEstimator, inner, mean_power
from diffura.iteration import Iteration
from diffura.schemes.cs_ldpc.enhanced.lmmse import CHECKS_PER_STEP, TurboDecoder


class BilinearAmp(Iteration[BilinearState]):
    """Beside its own `constants`, it takes those of `turbo`. The two dampings multiply."""

    def __init__(
        self, turbo: TurboDecoder, gains: GainEstimator, users: int, constants: BilinearConstants
    ) -> None:
        super().__init__()
        self.turbo, self.encoder, self.gains = turbo, turbo.encoder, gains
        self.constants = constants
        #: Of one more user on a given preamble.
        self.prior_odds = math.log(users / self.encoder.codebook.columns)

    def assemble(
        self,
        frame: Frame,
        candidates: Candidates,
        sent: tuple[Tensor, Tensor],
        residuals: Residuals,
        checks: CheckMessages,
    ) -> BilinearState:
        """The state of these candidates, whose pilots and positions are `sent`."""
        layout = Layout.of(candidates.preambles, *sent)
        channels = estimate(self.gains, candidates, layout, residuals.head_precision)
        posterior = candidates.symbols + checks.extrinsic
        return BilinearState(frame, candidates, layout, residuals, channels, checks, posterior)

    def forward(self, state: BilinearState, index: int) -> BilinearState:
        """Cancel the soft users, gather the evidence on channels and symbols, run the checks."""
        decoder, old, constants = self.turbo.decoder, state.candidates, self.constants
        head, head_precision, preamble_field = self._hear_preambles(state, index)
        symbols = self._soft_symbols(state, index)
        data, weights, field, precision, llr = self._hear_data(state, symbols, index)

        fresh = Residuals(head, head_precision, data, weights)
        pace = constants.pace(state.frame.pace, state.residuals, fresh)
        damping = constants.step_damping(index) * decoder.symbol_damping(index) * pace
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
        log_odds = channels.log_ratio + self.prior_odds + constants.odds_shift(index)
        return state._replace(
            frame=state.frame._replace(pace=pace),
            candidates=new._replace(log_odds=log_odds),
            residuals=residuals,
            channels=channels,
            checks=checks,
            posterior=llr + checks.extrinsic,
        )

    def cancelled(self, state: BilinearState, index: int) -> tuple[Tensor, Tensor]:
        """What this step leaves of y, and the factor [frames, uses, 1] of its Onsager terms."""
        head, response, _ = self._cancel_preambles(state, index)
        data, spread, _ = self._cancel_data(state, self._soft_symbols(state, index), index)
        spread = spread * self.constants.data_onsager(index)
        factors = response.expand(-1, head.shape[1], -1), spread
        return torch.cat([head, data], 1), torch.cat(factors, 1)

    def _soft_symbols(self, state: BilinearState, index: int) -> Tensor:
        pinned, scale = state.candidates.pinned, self.constants.sharpness(index) / 2
        signs = torch.where(pinned == 0, torch.tanh(state.posterior * scale), pinned)
        return modulate(self.encoder.symbol_amplitude * signs, self.encoder.bits_per_symbol)

    def _cancel_preambles(self, state: BilinearState, index: int) -> tuple[Tensor, Tensor, Tensor]:
        """The preambles' residual, the factor of its Onsager term, and the gains taken away."""
        layout, channels, old = state.layout, state.channels, state.residuals
        rows, energy = self.encoder.preamble_length, self.encoder.preamble_amplitude.square()
        active = activity(state.candidates)
        gains = active * channels.mean
        variance = active * (channels.variance + (1 - active) * mean_power(channels.mean))
        response = (variance * channels.precision).sum(1, keepdim=True) / old.head_precision
        response = response * energy / rows * self.constants.preamble_onsager(index)
        left = state.frame.y[:, :rows] - (gains.mT @ layout.pilots).mT
        return left + old.head * response, response, gains

    def _cancel_data(self, state: BilinearState, symbols: Tensor, index: int) -> tuple[Tensor, ...]:
        """The data's residual, the variance that it responds with, and each |symbol|²."""
        encoder, positions, (gains, variance, *_) = (
            self.encoder,
            state.layout.positions,
            state.channels,
        )
        active, strength, uses = activity(state.candidates), mean_power(gains), encoder.data_length
        known = symbols.real.square() + symbols.imag.square()
        doubt = encoder.symbol_amplitude.square() - known
        unsure = active * (variance + (1 - active) * strength)
        spread = doubt * (active * strength) + known * unsure
        spread = sparse.total_at_uses(spread, positions, uses)[..., None]
        left = state.frame.y[:, -uses:] - sparse.superpose(symbols, positions, active * gains, uses)
        onsager = _scaled(state.residuals.data, spread * self.constants.data_onsager(index))
        return left + onsager, spread, known

    def _hear_preambles(self, state: BilinearState, index: int) -> tuple[Tensor, Tensor, Tensor]:
        """The preambles' residual, its precision, and each candidate's field."""
        layout, energy = state.layout, self.encoder.preamble_amplitude.square()
        left, _, gains = self._cancel_preambles(state, index)
        noise = mean_power(left).mean(1, keepdim=True).maximum(state.frame.floor)
        weight = 1 / (noise * self.constants.preamble_noise(index))
        head, precision = left * weight, energy * weight
        matched = (head.conj().resolve_conj().mT @ layout.pilots.mT).mH.contiguous()
        return head, precision, matched + precision * layout.shared(gains)

    def _hear_data(self, state: BilinearState, symbols: Tensor, index: int) -> tuple[Tensor, ...]:
        """The data's residual and weights; each channel's field and precision; each bit's LLR."""
        encoder, old, past = self.encoder, state.candidates, state.residuals.data
        positions, (gains, variance, *_) = state.layout.positions, state.channels
        amplitude, uses, antennas = encoder.symbol_amplitude, encoder.data_length, gains.shape[-1]
        active, strength = activity(old), mean_power(gains)
        left, spread, known = self._cancel_data(state, symbols, index)
        doubt, constants = amplitude.square() - known, self.constants
        both = sparse.total_at_uses(doubt * (active * variance), positions, uses)
        spread = spread + both[..., None]
        misfit = mean_power(left)
        noise = (misfit - spread).mean(1, keepdim=True).maximum(state.frame.floor)
        noise = (noise + spread).maximum(constants.least_share() * misfit)
        weights = 1 / (noise * constants.data_noise(index))
        data, weights = _scaled(left, weights), weights[..., 0]

        # An estimate that was fitted to a use's noise would confirm itself there.
        echo = sparse.at_symbols(self.turbo.onsager(index) * inner(past, data)[..., 0], positions)
        own = sparse.at_symbols(weights, positions)
        precision = (known * own).sum(-1, keepdim=True)
        field = sparse.correlate(symbols, positions, data) + gains * (active * precision)
        response = (doubt * echo).sum(-1, keepdim=True) * constants.gain_onsager(index)
        field = field - old.past_gains * response / antennas
        matched = sparse.match(gains, positions, data)
        matched = matched + symbols * (own * (antennas * active * strength))
        matched = matched - old.past_symbols * (variance * echo)
        llr = 4 * amplitude * demodulate(matched, encoder.bits_per_symbol)
        return data, weights, field, precision, llr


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
