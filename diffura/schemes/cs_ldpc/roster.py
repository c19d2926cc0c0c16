"""Who is a candidate in the crowd: the first ones, and those that leave, join or split in two."""

import math

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages
from diffura.inference.activity.edge import Activity
from diffura.schemes.cs_ldpc.batches import join, packing, pick
from diffura.schemes.cs_ldpc.crowd import (
    Candidates,
    Crowd,
    CrowdDecoder,
    Residuals,
    activity,
    from_data,
    mean_power,
    presence,
)
from diffura.schemes.cs_ldpc.detector import most_candidates
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.turbo import noise_floor
from diffura.schemes.cs_ldpc.twins import split_channel

#: A candidate leaves once its log-odds are this far below those at which it may join.
LEAVING_MARGIN = 4.0
#: The precision that is granted to the first guess of a twin's channel.
TWIN_PRECISION = 1.0
SPLIT = -6.0


def first_roster(
    decoder: CrowdDecoder, y: Tensor, n0: float, detected: Activity, columns: Tensor
) -> Crowd:
    """Go on from the detector with these `columns`, int64 [frames, candidates] padded with -1."""
    encoder, floor = decoder.encoder, noise_floor(y, n0)
    (columns,) = pick((columns,), packing(columns >= 0))
    preambles, energy = columns.clamp_min(0), encoder.preamble_amplitude.square()
    log_odds, mean, variance = pick(detected, preambles)
    variance = variance.mean(1)[:, None, None].clamp(1e-12, 1 - 1e-6)
    precision = 1 / variance - 1
    candidates = _newcomers(encoder, preambles, columns >= 0, log_odds, mean / variance)

    # The residual at AMP's fixed point.
    active = activity(candidates)
    left = y[:, : encoder.preamble_length] - encoder.pilots(preambles).mT @ (active * mean)
    head = (
        left
        * (precision / energy / mean_power(left).mean(1, keepdim=True).maximum(floor * 1e-3)).sqrt()
    )
    data = torch.zeros_like(y[:, encoder.preamble_length :])
    residuals = Residuals(head, precision, data, torch.zeros_like(data.real[..., 0]))
    checks = decoder.turbo.decoder.ldpc.start(*columns.shape)
    return decoder.assemble(y, floor, candidates, residuals, checks)


def next_roster(
    decoder: CrowdDecoder, state: Crowd, stalled: Tensor, users: int, least_log_odds: float
) -> Crowd:
    """Drop the unlikely, split `stalled` ones that look like two, and detect in what is left."""
    old = state.candidates
    staying = old.valid & (old.log_odds > least_log_odds - LEAVING_MARGIN)
    splitting = staying & stalled & (_twin_odds(decoder, state) > SPLIT)
    twins = _twins(decoder.encoder, state, splitting)
    joining = _detect(decoder, state, staying, stalled, users, least_log_odds)
    everyone = join([old._replace(valid=staying & ~splitting), *twins, joining], 1)
    odds = torch.where(everyone.valid, everyone.log_odds, -torch.inf)
    order = odds.argsort(dim=1, descending=True, stable=True)
    order = order[:, : max(min(int(everyone.valid.sum(1).max()), most_candidates(users)), 1)]

    def moved(messages: Tensor) -> Tensor:  # newcomers get zeros
        places = order.clamp_max(staying.shape[1] - 1).expand(*messages.shape[:-1], -1)
        return messages.gather(-1, places) * (order < staying.shape[1])

    checks = CheckMessages(*map(moved, state.checks))
    return decoder.assemble(state.y, state.floor, pick(everyone, order), state.residuals, checks)


def own_samples(state: Crowd, frame: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
    """What the others leave at these candidates' uses, over its variance, and one over that.

    They are complex [entries, symbols, antennas] and [entries, symbols].
    """
    old, uses = state.candidates, (frame[:, None], state.layout.positions[frame, entry])
    weights, gains = state.residuals.weights[uses], (activity(old) * old.past_gains)[frame, entry]
    own = (weights * old.past_symbols[frame, entry])[..., None]
    return torch.baddbmm(state.residuals.data[uses], own, gains[:, None]), weights


def _newcomers(
    encoder: CsLdpcEncoder, preambles: Tensor, valid: Tensor, log_odds: Tensor, field: Tensor
) -> Candidates:
    """Candidates of whose data nothing is known."""
    bits = log_odds.new_zeros(*valid.shape, encoder.code.length)
    gains, symbols = torch.zeros_like(field), field.new_zeros(*valid.shape, encoder.symbols)
    return Candidates(
        preambles, valid, log_odds, field, gains, bits[..., :1], bits, bits, symbols, gains
    )


def _twin_odds(decoder: CrowdDecoder, state: Crowd) -> Tensor:
    """The log-odds of two users against one, by the energy of each candidate's channel."""
    field, precision = state.channels.mean / state.channels.variance, 1 / state.channels.variance
    two = presence(field * math.sqrt(2), 2 * precision - 1)
    return two - presence(field, precision) + decoder.prior_odds - math.log(2)


def _twins(encoder: CsLdpcEncoder, state: Crowd, splitting: Tensor) -> list[Candidates]:
    """The two halves of each candidate that is `splitting`."""
    entries = packing(splitting)
    frames = torch.arange(len(entries), device=entries.device)[:, None].expand(entries.shape)
    samples, weights = own_samples(state, frames.flatten(), entries.flatten())
    samples = samples / (weights[..., None] * encoder.symbol_amplitude)
    old, (total,) = (
        pick(state.candidates._replace(valid=splitting), entries),
        pick((state.channels.mean,), entries),
    )
    gains = split_channel(samples.unflatten(0, entries.shape), total, encoder.bits_per_symbol)
    fresh = _newcomers(encoder, old.preambles, old.valid, old.log_odds, old.preamble_field)
    precision = fresh.data_precision + TWIN_PRECISION
    return [
        fresh._replace(data_field=each * (1 + precision), data_precision=precision)
        for each in gains.unbind(2)
    ]


def _detect(
    decoder: CrowdDecoder,
    state: Crowd,
    staying: Tensor,
    stalled: Tensor,
    users: int,
    least_log_odds: float,
) -> Candidates:
    """The likeliest further users, on free preambles and on those whose users are decoded."""
    encoder, old, precision = decoder.encoder, state.candidates, state.residuals.head_precision
    field = encoder.codebook.adjoint(state.residuals.head * encoder.preamble_amplitude)
    log_odds = presence(field, 1 + precision)

    # On a candidate's preamble, one more user would have to explain what the data do not.
    mean, variance = (state.layout.shared(each * staying[..., None]) for each in from_data(old))
    share = 1 / (1 + precision * variance)
    further = presence((old.preamble_field - precision * mean) * share, 1 + precision * share)
    busy = state.layout.shared((staying & stalled)[..., None].to(variance))[..., 0] > 0
    first = state.layout.leaders == torch.arange(staying.shape[1], device=staying.device)
    further = torch.where(old.valid & first & ~busy, further, -torch.inf)
    taken = torch.zeros_like(log_odds).scatter_add(1, old.preambles, old.valid.to(log_odds)) > 0
    log_odds = (
        torch.cat([torch.where(taken, -torch.inf, log_odds), further], 1) + decoder.prior_odds
    )

    log_odds, best = log_odds.topk(min(users, log_odds.shape[1]))
    log_odds, best = pick((log_odds, best), packing(log_odds > least_log_odds))
    free, columns = best < field.shape[1], best.clamp_max(field.shape[1] - 1)
    preambles, heard = pick((old.preambles, old.preamble_field), best - columns - (~free).long())
    preambles = torch.where(free, columns, preambles)
    heard = torch.where(free[..., None], *pick((field,), columns), heard)
    return _newcomers(encoder, preambles, log_odds > least_log_odds, log_odds, heard)
