"""The candidates of bilinear AMP: the first ones, and those that leave, join or split in two."""

import math

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages
from diffura.inference.activity.detector import most_candidates
from diffura.inference.activity.edge import Activity
from diffura.inference.mimo.bilinear_settings import BilinearAmpSettings
from diffura.inference.mimo.bilinear_state import (
    BilinearState,
    Candidates,
    Frame,
    Residuals,
    activity,
    from_data,
    own_samples,
)
from diffura.inference.mimo.collisions import split_channel
from diffura.inference.mimo.gains import mean_power
from diffura.iteration.lists import best_first, join_entries, packing, take_entries
from diffura.kernels import use_kernels
from diffura.schemes.cs_ldpc.enhanced.bilinear_amp import BilinearAmp
from diffura.schemes.cs_ldpc.enhanced.lmmse import noise_floor

#: With focus, at least this share counts as stalled, or the last ones would be split in every pass.
LEAST_STALLED = 0.25
#: The precision that is granted to the first guess of a collided user's channel.
SPLIT_PRECISION = 1.0
_COLUMNS_IN_CACHE = 1024


class CandidateSet:
    """A preamble joins if it is above `least_log_odds`, or among the `spare` next ones."""

    def __init__(
        self, amp: BilinearAmp, users: int, least_log_odds: float, settings: BilinearAmpSettings
    ) -> None:
        self.amp, self.encoder, self.gains = amp, amp.encoder, amp.gains
        self.least_log_odds, self.settings = least_log_odds, settings
        self.most, self.focus = most_candidates(users) + settings.spare, settings.focuses(users)

    def start(self, y: Tensor, n0: float, detected: Activity) -> BilinearState:
        """The state before the first step, from what the detector says under Rayleigh fading."""
        encoder, floor = self.encoder, noise_floor(y, n0)
        preambles, valid = self._admit(detected.log_odds.detach())
        log_odds, mean, variance = take_entries(detected, preambles)
        variance = detected.variance.mean(1)[:, None, None].clamp(1e-12, 1 - 1e-6)
        candidates = self._newcomers(preambles, valid, log_odds, mean / variance)
        if self.gains.prior is not None:
            mean = self.gains.posterior(candidates.preamble_field, 1 / variance).mean

        # At AMP's fixed point, the residual with its Onsager term is a multiple of the plain one.
        sent = self._sent(preambles)
        left = y[:, : encoder.preamble_length] - sent[0].mT @ (activity(candidates) * mean)
        precision = 1 / variance - 1
        misfit = mean_power(left).mean(1, keepdim=True).maximum(floor * 1e-3)
        head = left * (precision / misfit).sqrt() / encoder.preamble_amplitude
        data = torch.zeros_like(y[:, encoder.preamble_length :])
        residuals = Residuals(head, precision, data, torch.zeros_like(data.real[..., 0]))
        tried = torch.full_like(detected.log_odds, -torch.inf)
        tried = tried.scatter(1, preambles, torch.where(valid, log_odds.detach(), -torch.inf))
        frame = Frame(y, floor, torch.ones_like(floor), tried)
        checks = self.amp.turbo.checks.start(*valid.shape)
        return self.amp.assemble(frame, candidates, sent, residuals, checks)

    def revise(self, state: BilinearState, stalled: Tensor) -> BilinearState:
        """Drop the unlikely, split `stalled` ones that look like two, and detect in the rest."""
        old, settings = state.candidates, self.settings
        staying = old.valid & (old.log_odds > self.least_log_odds - settings.margin)
        collided = self._collision_odds(state, stalled) > settings.split_log_odds
        splitting = staying & stalled & collided & ((old.log_odds > 0) | (not self.focus))
        joining, tried = self._detect(state, staying, staying & stalled)
        kept = old._replace(valid=staying & ~splitting)
        everyone = join_entries(kept, *self._halves(state, splitting), joining)
        width = max(min(int(everyone.valid.sum(1).max()), self.most), 1)
        order = best_first(everyone.log_odds, everyone.valid, width)

        def moved(messages: Tensor) -> Tensor:  # newcomers get zeros
            places = order.clamp_max(staying.shape[1] - 1).expand(*messages.shape[:-1], -1)
            return messages.gather(-1, places) * (order < staying.shape[1])

        residuals = Residuals(*(each.detach() for each in state.residuals))
        frame, checks = state.frame._replace(tried=tried), CheckMessages(*map(moved, state.checks))
        fresh = self._sent(everyone.preambles[:, staying.shape[1] :])
        lists = take_entries((everyone, join_entries(state.layout[:2], fresh)), order)
        return self.amp.assemble(frame, *lists, residuals, checks)

    def _sent(self, preambles: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoder.pilots(preambles), self.encoder.positions(preambles)

    def _admit(self, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        """The places of the likeliest `log_odds` [frames, places], and which of them join."""
        log_odds, places = log_odds.topk(min(self.most, log_odds.shape[1]))
        count = (log_odds > self.least_log_odds).sum(1, keepdim=True) + self.settings.spare
        rank = torch.arange(places.shape[1], device=places.device)
        valid = (rank < count) & (log_odds > self.least_log_odds - self.settings.margin)
        return take_entries((places, valid), packing(valid))

    def _newcomers(
        self, preambles: Tensor, valid: Tensor, log_odds: Tensor, field: Tensor
    ) -> Candidates:
        """Candidates of whose data nothing is known."""
        bits = log_odds.new_zeros(*valid.shape, self.encoder.code.length)
        gains, symbols = (
            torch.zeros_like(field),
            field.new_zeros(*valid.shape, self.encoder.symbols),
        )
        rest = (gains, bits[..., :1], bits, bits, symbols, gains, bits[..., 0])
        return Candidates(preambles, valid, log_odds, field, *rest)

    def _collision_odds(self, state: BilinearState, stalled: Tensor) -> Tensor:
        """The log-odds of two users against one, by the energy of each stalled channel."""
        active = activity(state.candidates)[..., 0]
        share = ((active * stalled).sum(1, keepdim=True) + 1) / (active.sum(1, keepdim=True) + 1)
        share = share.clamp_min(LEAST_STALLED * self.focus)
        old, channels = state.candidates, state.channels
        field, precision = old.data_field + channels.field, old.data_precision + channels.precision
        two = self.gains.log_ratio(field * math.sqrt(2), 1 + 2 * precision)
        odds = two - self.gains.log_ratio(field, 1 + precision) + self.amp.prior_odds
        return odds - math.log(2) - self.settings.rarity * share.log()

    def _halves(self, state: BilinearState, splitting: Tensor) -> list[Candidates]:
        """The two halves of each candidate that is `splitting`."""
        encoder, entries = self.encoder, packing(splitting)
        frames = torch.arange(len(entries), device=entries.device)[:, None]
        samples, weights = own_samples(state, frames.expand_as(entries), entries)
        samples = samples / (weights[..., None] * encoder.symbol_amplitude)
        old = state.candidates
        given = (old.preambles, splitting, old.log_odds, old.preamble_field)
        fresh = self._newcomers(*take_entries(given, entries))
        total = take_entries(state.channels.mean, entries)
        powers = self.gains.powers(total / math.sqrt(2))
        precision = fresh.data_precision + SPLIT_PRECISION
        return [
            fresh._replace(data_field=gains * (1 + precision), data_precision=precision)
            for gains in split_channel(samples, total, encoder.bits_per_symbol, powers).unbind(2)
        ]

    def _detect(
        self, state: BilinearState, staying: Tensor, stalled: Tensor
    ) -> tuple[Candidates, Tensor]:
        """More users, on free preambles and on those of decoded users; and the new `tried`."""
        encoder, old, precision = self.encoder, state.candidates, state.residuals.head_precision
        field = encoder.codebook.adjoint(state.residuals.head * encoder.preamble_amplitude)
        log_ratio, tried = self.gains.log_ratio, state.frame.tried
        blocks = field.split(_COLUMNS_IN_CACHE, 1) if use_kernels(field) else [field]
        alone = torch.cat([log_ratio(each.contiguous(), 1 + precision) for each in blocks], 1)
        alone = alone + self.amp.prior_odds
        taken = torch.zeros_like(alone).scatter_add(1, old.preambles, staying.to(alone)) > 0
        alone = torch.where(taken | (alone < tried + self.settings.rise), -torch.inf, alone)

        # On a taken preamble, one more user has to explain what the others' data do not.
        shared, entries = state.layout.shared, torch.arange(staying.shape[1], device=field.device)
        mean, variance = (shared(each * staying[..., None]) for each in from_data(self.gains, old))
        share = 1 / (1 + precision * variance)
        further = log_ratio((old.preamble_field - precision * mean) * share, 1 + precision * share)
        decoded = taken.gather(1, old.preambles) & (shared(stalled[..., None].long())[..., 0] == 0)
        further = further + self.amp.prior_odds
        open_ = decoded & (state.layout.leaders == entries) & (further > self.least_log_odds)

        log_odds = torch.cat([alone, torch.where(open_, further, -torch.inf)], 1)
        places, valid = self._admit(log_odds)
        admitted = torch.zeros_like(log_odds, dtype=torch.bool).scatter(1, places, valid)
        free, entry = places < (columns := field.shape[1]), (places - columns).clamp_min(0)
        preambles = torch.where(free, places, old.preambles.gather(1, entry))
        shown = field.take_along_dim(preambles[..., None], 1)
        field = torch.where(free[..., None], shown, take_entries(old.preamble_field, entry))
        log_odds = log_odds.gather(1, places).clamp_min(-1e30)
        tried = torch.where(admitted[:, : tried.shape[1]], alone, tried)
        return self._newcomers(preambles, valid, log_odds, field), tried
