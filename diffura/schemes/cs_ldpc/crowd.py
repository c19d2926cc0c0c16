"""The enhanced receiver's inner loop for many users: bilinear AMP on preambles and data together.

Where many users and antennas meet, what soft cancellation leaves is white noise, and a matched
filter with Onsager terms does the work of `turbo`'s matrix inverses. Evidence is held as a field f
and a precision p, which stand for the likelihood exp(2 Re hᴴf - p |h|²) of a channel h.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages
from diffura.inference.mimo import sparse_symbols as sparse
from diffura.inference.mimo.detection import demodulate, modulate
from diffura.schemes.cs_ldpc.turbo import CHECKS_PER_STEP, TurboDecoder

#: A use's noise is at least this share of its residual's power, which stops a local divergence.
LEAST_SHARE = 0.7
#: If a step raises the noise by this factor, the pace halves; otherwise it recovers.
RISING, RECOVERY, LEAST_PACE = 1.05, 1.2, 0.25


class Frame(NamedTuple):
    """What belongs to a frame as a whole."""

    y: Tensor
    floor: Tensor  #: [frames, 1, 1]: the least noise variance
    pace: Tensor  #: [frames, 1, 1]: a factor on the damping
    tried: Tensor  #: [frames, columns]: the log-odds with which each preamble last joined


class Candidates(NamedTuple):
    """The users that may have sent. Each field is [frames, candidates, ...]."""

    preambles: Tensor  #: int64
    valid: Tensor  #: bool
    log_odds: Tensor  #: of having sent; all else is given that it has
    preamble_field: Tensor  #: complex [..., antennas]: of the sum of the channels on its preamble
    data_field: Tensor  #: complex [..., antennas]
    data_precision: Tensor
    symbols: Tensor  #: [..., code length]: the damped LLRs of the matched filter
    pinned: Tensor  #: [..., code length]: the signs of a word that a search has found, or zeros
    past_symbols: Tensor  #: complex [..., symbols]: the damped means behind the residuals
    past_gains: Tensor  #: complex [..., antennas]: likewise


class Layout(NamedTuple):
    """What follows from the candidates' preambles."""

    pilots: Tensor  #: complex [frames, candidates, preamble_length]
    positions: Tensor  #: int64 [frames, candidates, symbols]
    leaders: Tensor  #: int64 [frames, candidates]: the first candidate with the same preamble

    def shared(self, values: Tensor) -> Tensor:
        """The sums of `values` [frames, candidates, n] over the candidates of each's preamble."""
        places = self.leaders[..., None].expand(values.shape)
        return torch.zeros_like(values).scatter_add(1, places, values).gather(1, places)


class Residuals(NamedTuple):
    """What the candidates leave, with its Onsager term, over its variance, and damped."""

    head: Tensor  #: complex [frames, preamble_length, antennas]
    head_precision: Tensor  #: [frames, 1, 1]: of a preamble's field
    data: Tensor  #: complex [frames, data_length, antennas]
    weights: Tensor  #: [frames, data_length]: one over the variance


class Channels(NamedTuple):
    """Each candidate's posterior, and the part that it has from its preamble."""

    mean: Tensor  #: complex [frames, candidates, antennas]
    variance: Tensor  #: [frames, candidates, 1]
    field: Tensor  #: like `mean`
    precision: Tensor  #: like `variance`


class Crowd(NamedTuple):
    """The state after a step."""

    frame: Frame
    candidates: Candidates
    layout: Layout
    residuals: Residuals
    channels: Channels
    checks: CheckMessages
    posterior: Tensor  #: [frames, candidates, code length]


class CrowdDecoder:
    """It takes the learnable constants of `turbo`; `symbol_damping` multiplies `damping`."""

    def __init__(self, turbo: TurboDecoder, users: int, damping: float) -> None:
        self.turbo, self.encoder, self.damping = turbo, turbo.encoder, damping
        #: Of one more user on a given preamble.
        self.prior_odds = math.log(users / self.encoder.codebook.columns)

    def assemble(
        self, frame: Frame, candidates: Candidates, residuals: Residuals, checks: CheckMessages
    ) -> Crowd:
        """The state of these candidates."""
        encoder, preambles = self.encoder, candidates.preambles
        leaders = (preambles[:, :, None] == preambles[:, None]).byte().argmax(2)
        layout = Layout(encoder.pilots(preambles), encoder.positions(preambles), leaders)
        channels = estimate(candidates, layout, residuals.head_precision)
        posterior = candidates.symbols + checks.extrinsic
        return Crowd(frame, candidates, layout, residuals, channels, checks, posterior)

    def step(self, state: Crowd, index: int) -> Crowd:
        """Cancel the soft users, gather the evidence on channels and symbols, run the checks."""
        decoder, old = self.turbo.decoder, state.candidates
        head, head_precision, preamble_field = self._hear_preambles(state)
        signs = torch.where(old.pinned == 0, torch.tanh(state.posterior / 2), old.pinned)
        symbols = modulate(self.encoder.symbol_amplitude * signs, self.encoder.bits_per_symbol)
        data, weights, *evidence = self._hear_data(state, symbols, self.turbo.onsager(index))

        fresh = Residuals(head, head_precision, data, weights)
        pace = _pace(state, fresh)
        damping = self.damping * decoder.symbol_damping(index) * pace
        residuals = Residuals(
            *(_mix(*pair, damping) for pair in zip(state.residuals, fresh, strict=True))
        )
        new = old._replace(
            preamble_field=_mix(old.preamble_field, preamble_field, damping),
            data_field=_mix(old.data_field, evidence[0], damping),
            data_precision=_mix(old.data_precision, evidence[1], damping),
            symbols=_mix(old.symbols, evidence[2], damping),
            past_symbols=_mix(old.past_symbols, symbols, damping),
            past_gains=_mix(old.past_gains, state.channels.mean, damping),
        )
        channels = estimate(new, state.layout, residuals.head_precision)
        odds = presence(channels.mean / channels.variance, 1 / channels.variance) + self.prior_odds
        llr = decoder.symbol_weight(index) * new.symbols
        checks = decoder.ldpc.iterate(llr, state.checks, [index] * CHECKS_PER_STEP)
        return state._replace(
            frame=state.frame._replace(pace=pace),
            candidates=new._replace(log_odds=odds),
            residuals=residuals,
            channels=channels,
            checks=checks,
            posterior=llr + checks.extrinsic,
        )

    def _hear_preambles(self, state: Crowd) -> tuple[Tensor, Tensor, Tensor]:
        """The preambles' residual, its precision, and each candidate's field."""
        layout, channels, old = state.layout, state.channels, state.residuals
        rows, energy = self.encoder.preamble_length, self.encoder.preamble_amplitude.square()
        active = activity(state.candidates)
        gains = active * channels.mean
        variance = active * (channels.variance + (1 - active) * mean_power(channels.mean))
        response = (variance * channels.precision).sum(1, keepdim=True) / old.head_precision
        left = (
            state.frame.y[:, :rows]
            - (gains.mT @ layout.pilots).mT
            + old.head * (response * energy / rows)
        )
        weight = 1 / mean_power(left).mean(1, keepdim=True).maximum(state.frame.floor)
        head, precision = left * weight, energy * weight
        matched = (head.conj().resolve_conj().mT @ layout.pilots.mT).mH.contiguous()
        return head, precision, matched + precision * layout.shared(gains)

    def _hear_data(self, state: Crowd, symbols: Tensor, onsager: Tensor) -> tuple[Tensor, ...]:
        """The data's residual and weights; each channel's field and precision; each bit's LLR."""
        encoder, old, past = self.encoder, state.candidates, state.residuals.data
        positions, (gains, variance, _, _) = state.layout.positions, state.channels
        amplitude, uses, antennas = encoder.symbol_amplitude, encoder.data_length, gains.shape[-1]
        active, strength = activity(old), mean_power(gains)
        known = symbols.real.square() + symbols.imag.square()
        doubt = amplitude.square() - known

        spread = doubt * (active * strength) + known * (
            active * (variance + (1 - active) * strength)
        )
        spread = sparse.total_at_uses(spread, positions, uses)[..., None]
        left = state.frame.y[:, -uses:] - sparse.superpose(symbols, positions, active * gains, uses)
        left = left + _scaled(past, spread)
        spread = (
            spread + sparse.total_at_uses(doubt * (active * variance), positions, uses)[..., None]
        )
        misfit = mean_power(left)
        noise = (misfit - spread).mean(1, keepdim=True).maximum(state.frame.floor)
        weights = 1 / (noise + spread).maximum(LEAST_SHARE * misfit)
        data, weights = _scaled(left, weights), weights[..., 0]

        # An estimate that was fitted to a use's noise would confirm itself there.
        echo = sparse.at_symbols(onsager * _inner(past, data)[..., 0], positions)
        own = sparse.at_symbols(weights, positions)
        precision = (known * own).sum(-1, keepdim=True)
        field = sparse.correlate(symbols, positions, data) + gains * (active * precision)
        field = field - old.past_gains * (doubt * echo).sum(-1, keepdim=True) / antennas
        matched = sparse.match(gains, positions, data)
        matched = matched + symbols * (own * (antennas * active * strength))
        matched = matched - old.past_symbols * (variance * echo)
        return (
            data,
            weights,
            field,
            precision,
            4 * amplitude * demodulate(matched, encoder.bits_per_symbol),
        )


def _pace(state: Crowd, fresh: Residuals) -> Tensor:
    old, pace = state.residuals, state.frame.pace
    rising = RISING * fresh.weights.mean(1) < old.weights.mean(1)
    rising = rising[:, None, None] | (RISING * fresh.head_precision < old.head_precision)
    return torch.where(rising, pace / 2, pace * RECOVERY).clamp(LEAST_PACE, 1)


def estimate(candidates: Candidates, layout: Layout, head_precision: Tensor) -> Channels:
    """Join a unit prior, the data, and what the other users of a preamble leave of it."""
    mean, variance = from_data(candidates)
    others, doubt = layout.shared(mean) - mean, (layout.shared(variance) - variance).clamp_min(0)
    share = 1 / (1 + head_precision * doubt)
    field = (candidates.preamble_field - head_precision * others) * share
    variance = 1 / (1 + candidates.data_precision + head_precision * share)
    return Channels(
        (candidates.data_field + field) * variance, variance, field, head_precision * share
    )


def from_data(candidates: Candidates) -> tuple[Tensor, Tensor]:
    """The mean and variance of what each candidate adds to its preamble, going by its data."""
    active, variance = activity(candidates), 1 / (1 + candidates.data_precision)
    mean = candidates.data_field * variance
    return active * mean, active * (variance + (1 - active) * mean_power(mean))


def activity(candidates: Candidates) -> Tensor:
    """The probability that each has sent, [frames, candidates, 1]."""
    return (candidates.log_odds.sigmoid() * candidates.valid)[..., None]


def presence(field: Tensor, precision: Tensor) -> Tensor:
    """The log-likelihood ratio of a user against none. `precision` [..., 1] includes the prior."""
    return (_inner(field, field) / precision - field.shape[-1] * precision.log())[..., 0]


def mean_power(x: Tensor) -> Tensor:
    """Complex [..., antennas] -> [..., 1]."""
    return _inner(x, x) / x.shape[-1]


def _inner(a: Tensor, b: Tensor) -> Tensor:
    a, b = (torch.view_as_real(each.resolve_conj()).flatten(-2) for each in (a, b))
    return (a * b).sum(-1, keepdim=True)


def _scaled(x: Tensor, factor: Tensor) -> Tensor:
    """Complex [..., antennas] times real [..., 1], without making the factor complex."""
    return torch.view_as_complex(
        (torch.view_as_real(x).flatten(-2) * factor).unflatten(-1, (-1, 2))
    )


def _mix(old: Tensor, new: Tensor, damping: Tensor) -> Tensor:
    """A quick `damp`, with a weight for each frame."""
    if old.is_complex():
        return torch.view_as_complex(_mix(*map(torch.view_as_real, (old, new)), damping))
    return old.flatten(1).lerp(new.flatten(1), damping[:, 0]).view(old.shape)
