"""The enhanced receiver's inner loop: LMMSE detection, LDPC checks and soft channel estimates."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.inference.channel_estimation import ChannelEstimate, estimate_channels
from diffura.inference.denoisers import power
from diffura.inference.mimo import LmmseDetector
from diffura.parameters import Bounded, damp
from diffura.schemes.cs_ldpc.decoder import DataDecoder
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder

#: LDPC iterations are cheap beside a channel estimate. The first step, with its rough one, has 1.
CHECKS_PER_STEP = 2


class Pending(NamedTuple):
    """The users that a pass tries to decode."""

    preambles: Tensor  #: int64 [users]
    gains: Tensor  #: complex [users, antennas]: the first guess


class Beliefs(NamedTuple):
    """LLRs of the coded bits, [pending, code length]."""

    channel: Tensor
    posterior: Tensor


class TurboDecoder(nn.Module):
    """Decodes while the soft symbols sharpen the channels. `onsager` scales the correction below.

    A channel that was fitted to a symbol's own noise confirms whatever was believed of that
    symbol. So each channel use is detected with the estimate that leaves this use out.
    """

    def __init__(self, encoder: CsLdpcEncoder, decoder: DataDecoder, onsager: float = 1.0) -> None:
        super().__init__()
        self.encoder, self.decoder = encoder, decoder
        self.onsager = Bounded("onsager", onsager, 0.0, 4.0, decoder.steps)

    def beliefs(
        self, frame: Tensor, n0: float, pending: Pending, known: Tensor, known_gains: Tensor
    ) -> Iterator[Beliefs]:
        """The LLRs after each step.

        `known` is the signal of the users that are decoded already, complex [known, channel_uses].
        Their channels are estimated along with the others.
        """
        encoder, decoder, count = self.encoder, self.decoder, len(pending.preambles)
        head, amplitude = encoder.preamble_length, encoder.symbol_amplitude
        positions, pilots = encoder.positions(pending.preambles), encoder.pilots(pending.preambles)
        detector, checks = (
            LmmseDetector(positions, encoder.bits_per_symbol),
            decoder.ldpc.start(count),
        )
        data, known_data = frame[head:], known[:, head:]
        fixed = torch.cat([torch.cat([pilots, data.new_zeros(count, len(data))], 1), known])
        fixed_gram, fixed_matched = fixed.conj() @ fixed.mT, fixed.conj() @ frame
        pad = nn.functional.pad

        gains, symbols = torch.cat([pending.gains, known_gains]), checks.extrinsic
        soft, sent = fixed[:count, head:], fixed[:, head:]
        doubt = (amplitude.square() * encoder.symbols).expand(count)
        estimate: ChannelEstimate | None = None
        for step in range(decoder.steps):
            own, residual = gains[:count], data - sent.mT @ gains
            misfit, gram = power(residual).sum(-1), own.conj() @ own.mT
            noise = ((misfit.sum() - doubt @ gram.diagonal().real) / data.numel()).clamp_min(n0)
            matched = own.conj() @ residual.mT + gram @ soft
            if estimate is not None:
                pull = estimate.covariance[:count].conj() @ sent / noise
                matched = matched - self.onsager(step) * pull * misfit
            fresh = detector.llr(
                matched.gather(1, positions) * (amplitude / noise),
                gram * (amplitude.square() / noise),
                checks.extrinsic,
            )
            symbols = damp(symbols, fresh, decoder.symbol_damping(step))
            weighted = decoder.symbol_weight(step) * symbols
            for _ in range(CHECKS_PER_STEP if step else 1):
                checks = decoder.ldpc.iterate(weighted, checks, range(step, step + 1))
            posterior = weighted + checks.extrinsic
            yield Beliefs(weighted, posterior)

            signs = torch.tanh(posterior / 2)
            soft = encoder.place(signs, positions)
            sent = torch.cat([soft, known_data])
            doubt = (1 - signs.square()).mean(-1) * amplitude.square() * encoder.symbols
            rows = soft.conj() @ sent.mT
            gram = torch.cat([rows, pad(rows[:, count:].mH, (0, len(known)))])
            matched = pad(soft.conj() @ data, (0, 0, 0, len(known)))
            estimate = estimate_channels(  # an EM step: the symbols' variance joins the prior
                (fixed_gram + gram) / noise,
                (fixed_matched + matched) / noise,
                1 + pad(doubt, (0, len(known))) / noise,
            )
            gains = estimate.mean
