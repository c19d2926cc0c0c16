"""The step of the LMMSE form: a filter across the antennas, the code, and a channel estimate."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.codes.ldpc_decoder import CheckMessages, LdpcDecoder
from diffura.codes.soft_code import SoftCode
from diffura.inference.mimo.channel_estimation import (
    ChannelEstimate,
    estimate_channels,
    under_prior,
)
from diffura.inference.mimo.detection import LmmseDetector
from diffura.inference.mimo.gains import GainEstimator
from diffura.inference.power import power
from diffura.iteration import Iteration
from diffura.parameters import Bounded, damp
from diffura.schemes.cs_ldpc.decoder import DataDecoder
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder

#: LDPC iterations are cheap beside a channel estimate. The first step, with its rough one, has 1.
CHECKS_PER_STEP = 2
#: The least noise, as a share of a frame's power. Under it, the filters amplify rounding errors.
LEAST_NOISE = 1e-5


class Pending(NamedTuple):
    """The users that a pass tries to decode."""

    preambles: Tensor  #: int64 [frames, pending]
    gains: Tensor  #: complex [frames, pending, antennas]: the first guess
    valid: Tensor  #: bool [frames, pending]


class _Given(NamedTuple):
    """What holds for a whole pass. An axis of users has the pending ones, then the known ones."""

    data: Tensor  #: complex [frames, data_length, antennas]
    positions: Tensor  #: int64 [frames, pending, symbols]
    valid: Tensor  #: bool [frames, pending]
    detector: LmmseDetector
    gains: Tensor  #: complex [frames, users, antennas]: the first guess
    precision: Tensor  #: [frames, users]: of their prior
    known: Tensor  #: complex [frames, known, data_length]
    gram: Tensor  #: complex [frames, users, users], of the preambles and the known data
    matched: Tensor  #: complex [frames, users, antennas]: those against the frame
    floor: Tensor  #: [frames, 1, 1]: the least noise variance
    prior: GainEstimator | None = None


class Beliefs(NamedTuple):
    """The state after a step. LLRs are [frames, pending, code length]."""

    given: _Given
    gains: Tensor  #: complex [frames, users, antennas]: the latest estimate
    noise: Tensor  #: [frames, 1, 1]: the variance of what is not explained
    symbols: Tensor  #: the damped LLRs of the detector
    checks: CheckMessages
    channel: Tensor  #: `symbols`, weighted
    posterior: Tensor
    early: Tensor  #: the sum of the posteriors of the first quarter of the steps
    turning: Tensor  #: the last of those
    late: Tensor  #: the sum of the later ones

    def for_search(self) -> tuple[Tensor, Tensor]:
        """`channel`, and LLRs that may lie near the codeword: [frames, pending, 3, code length]."""
        return self.channel, torch.stack([self.early, self.late, self.channel + self.turning], -2)


class TurboDecoder(Iteration[Beliefs]):
    """Decodes while the soft symbols sharpen the channels. `onsager` scales the correction below.

    A channel that was fitted to a symbol's own noise confirms whatever was believed of that
    symbol. So each channel use is detected with the estimate that leaves this use out.
    """

    def __init__(self, encoder: CsLdpcEncoder, decoder: DataDecoder, onsager: float = 1.0) -> None:
        super().__init__()
        self.encoder, self.decoder = encoder, decoder
        self.onsager = Bounded("onsager", onsager, 0.0, 4.0, decoder.steps)

    @property
    def checks(self) -> LdpcDecoder | SoftCode:
        """The decoder of the encoder's code."""
        return code if isinstance(code := self.encoder.code, SoftCode) else self.decoder.ldpc

    def start(
        self,
        y: Tensor,
        n0: float,
        pending: Pending,
        known: Tensor,
        known_gains: Tensor,
        powers: Callable[[Tensor], Tensor] | None = None,
        prior: GainEstimator | None = None,
    ) -> Beliefs:
        """The state before the first step.

        `known` is the signal of the users that are decoded already, complex [frames, known,
        channel_uses], and zero on padding. Their channels are estimated along with the others.
        `powers` gives each user's prior power from its gains; by default that is 1. `prior` then
        refines each estimate.
        """
        encoder, head, valid = self.encoder, self.encoder.preamble_length, pending.valid
        positions = encoder.positions(pending.preambles)
        pilots = encoder.pilots(pending.preambles) * valid[..., None]
        fixed = torch.cat([pad(pilots, (0, encoder.data_length)), known], 1)
        gains = torch.cat([pending.gains * valid[..., None], known_gains], 1)
        given = _Given(
            data=y[:, head:],
            positions=positions,
            valid=valid,
            detector=LmmseDetector(positions, encoder.bits_per_symbol, valid),
            gains=gains,
            precision=torch.ones_like(gains.real[..., 0]) if powers is None else 1 / powers(gains),
            known=known[..., head:],
            gram=fixed.conj() @ fixed.mT,
            matched=fixed.conj() @ y,
            floor=noise_floor(y, n0),
            prior=prior,
        )
        checks = self.checks.start(*valid.shape)
        zeros = checks.extrinsic
        return Beliefs(given, gains, given.floor, zeros, checks, zeros, zeros, zeros, zeros, zeros)

    def forward(self, state: Beliefs, index: int) -> Beliefs:
        """`step`."""
        return self.step(state, index)

    def step(self, state: Beliefs, index: int) -> Beliefs:
        """Estimate the channels from the soft symbols, detect, and run the checks."""
        given, decoder, amplitude = state.given, self.decoder, self.encoder.symbol_amplitude
        count = given.valid.shape[1]
        signs = torch.tanh(state.posterior / 2) * given.valid[..., None]
        sent = self.encoder.place(signs, given.positions)
        sent = torch.cat([sent, given.known], 1) if given.known.shape[1] else sent
        doubt = (1 - signs.square()).mean(-1) * (amplitude.square() * self.encoder.symbols)
        estimate = _estimate(given, sent, doubt, state.noise) if index else None
        gains = given.gains if estimate is None else estimate.mean

        own, residual = gains[:, :count], given.data - sent.mT @ gains
        misfit, gram = (
            torch.view_as_real(residual).square().sum((2, 3))[:, None],
            own.conj() @ own.mT,
        )
        expected = (doubt * power(own).sum(-1))[:, None].sum(-1, keepdim=True)
        noise = (misfit.sum(-1, keepdim=True) - expected) / given.data[0].numel()
        noise = noise.maximum(given.floor)
        matched = (residual @ own.mH).mT.gather(2, given.positions)
        matched = matched + (gram @ sent[:, :count]).gather(2, given.positions)
        if estimate is not None:
            pull = (estimate.covariance[:, :count].conj() @ sent).gather(2, given.positions)
            local = misfit.expand(-1, count, -1).gather(2, given.positions)
            matched = matched - pull * (local * (self.onsager(index) / noise))
        fresh = given.detector.llr(
            matched * (amplitude / noise),
            gram * (amplitude.square() / noise),
            state.checks.extrinsic,
        )
        symbols = damp(state.symbols, fresh, decoder.symbol_damping(index))
        channel, rounds = decoder.symbol_weight(index) * symbols, CHECKS_PER_STEP if index else 1
        checks = self.checks.iterate(channel, state.checks, [index] * rounds)
        posterior = channel + checks.extrinsic
        if index < (decoder.steps + 3) // 4:
            sums = (state.early + posterior, posterior, state.late)
        else:
            sums = (state.early, state.turning, state.late + posterior)
        return Beliefs(given, gains, noise, symbols, checks, channel, posterior, *sums)


def noise_floor(y: Tensor, n0: float) -> Tensor:
    """The least noise variance that is assumed in each frame of y, [frames, 1, 1]."""
    return (LEAST_NOISE * power(y.detach()).mean((1, 2), keepdim=True)).clamp_min(n0)


def _estimate(given: _Given, sent: Tensor, doubt: Tensor, noise: Tensor) -> ChannelEstimate:
    """An EM step: the symbols' variance, `doubt` [frames, pending], joins the prior."""
    count, known = doubt.shape[1], given.known.shape[1]
    soft = sent[:, :count].conj().resolve_conj()
    rows = soft @ sent.mT
    gram = torch.cat([rows, pad(rows[..., count:].mH, (0, known))], 1)
    matched = pad(soft @ given.data, (0, 0, 0, known))
    precision = given.precision + pad(doubt, (0, known)) / noise[:, 0]
    gram, matched = (given.gram + gram) / noise, (given.matched + matched) / noise
    found = estimate_channels(gram, matched, precision)
    return found if given.prior is None else under_prior(found, given.precision, given.prior)[0]
