"""Smooth counts of the errors per user: of the first pass alone, or along a whole decoding."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.inference.power import power
from diffura.iteration.lists import take_entries
from diffura.parameters import gate_loss
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.lists import Found, SoftPasses, Unrolled
from diffura.schemes.cs_ldpc.paper.protocol import Screening
from diffura.schemes.link import Frames
from diffura.schemes.metrics import same_messages

# Prices, in lost messages. A false preamble is cheap, since its parity checks then fail.
FALSE_CANDIDATE = 0.02
NEEDLESS_RETRANSMISSION = 0.01
CHANNEL_ERROR = 0.3  #: of a factor e in the channels' squared error, for each user
LATE_STEP = 0.02  #: of a codeword's mean price over the steps, beside its best


def first_pass_loss(unrolled: Unrolled, encoder: CsLdpcEncoder, bits: Tensor) -> Tensor:
    """The preambles, and the codewords of the candidates whose preamble has one sender."""
    preambles = encoder.window(bits)
    senders = _senders(preambles, torch.ones_like(preambles), encoder)
    alone = unrolled.valid & (senders.gather(1, unrolled.preambles) == 1)
    user = (unrolled.preambles[..., None] == preambles[:, None]).byte().argmax(2)
    margins = unrolled.posteriors * (1 - 2 * encoder.codewords(take_entries(bits, user)))
    codewords = (_codeword_price(_surprise(margins).sum(-1)) * alone).sum()
    preamble_price = _preamble_price(unrolled.log_odds, unrolled.screening, senders)
    return (preamble_price + codewords) / preambles.numel()


def passes_loss(
    soft: SoftPasses, encoder: CsLdpcEncoder, frames: Frames, sent_again: Tensor | None = None
) -> Tensor:
    """Every detection, and each codeword at the candidate and the pass that come closest.

    `sent_again`, bool [frames, users], says who answered the first round of feedback.

    Once AMP has diverged in a frame, the gradient of what follows is large and of random sign. So
    such a frame teaches through AMP's error alone.
    """
    preambles, codewords = encoder.window(frames.bits), encoder.codewords(frames.bits)
    total, energy = frames.y.real.new_zeros(()), power(frames.gains).flatten(1).sum(1)
    diverged = torch.zeros_like(energy, dtype=torch.bool)
    for rows, log_odds, estimates, screening, searched, cancelled in soft.detections:
        if searched is not None and sent_again is not None:
            senders = _senders(encoder.window(frames.bits[rows], 1), sent_again[rows], encoder)
            senders = senders.gather(1, searched.clamp_min(0)) * (searched >= 0)
        else:
            present = _uncancelled(preambles[rows], codewords[rows], cancelled)
            senders = _senders(preambles[rows], present, encoder)
            gains = frames.gains[rows] * present[..., None]
            if estimates:
                errors = _estimate_errors(estimates, preambles[rows], gains)
                total = total + preambles.shape[1] * _estimate_price(errors, energy[rows])
                diverged = diverged.index_put((rows,), diverged[rows] | (errors[-1] > energy[rows]))
        log_odds = torch.where(diverged[rows, None], log_odds.detach(), log_odds)
        total = total + _preamble_price(log_odds, screening, senders)
    best = total.new_full(preambles.shape, torch.inf)
    for rows, tried, valid, posteriors in soft.passes:
        ones = codewords[rows].to(posteriors).mT
        surprise = _surprise(posteriors) @ (1 - ones) + _surprise(-posteriors) @ ones
        fits = valid[..., None] & (tried[..., None] == preambles[rows, None])
        price = torch.where(fits, _codeword_price(surprise), torch.inf).amin(1)
        best = best.index_put((rows,), best[rows].minimum(price))
    best = torch.where(diverged[:, None], best.detach(), best)
    return (total + torch.where(best.isfinite(), best, 0).sum()) / preambles.numel()


def _uncancelled(preambles: Tensor, codewords: Tensor, cancelled: Found | None) -> Tensor:
    """bool [frames, users]."""
    if cancelled is None:
        return torch.ones_like(preambles, dtype=torch.bool)
    same = same_messages(codewords, cancelled.codewords) & cancelled.valid[:, None]
    return ~(same & (preambles[..., None] == cancelled.preambles[:, None])).any(-1)


def _estimate_errors(estimates: list[Tensor], preambles: Tensor, gains: Tensor) -> Tensor:
    """The squared error of each of AMP's estimates, [estimates, frames]."""
    places = preambles[..., None].expand(gains.shape)
    true = torch.zeros_like(estimates[0]).scatter_add(1, places, gains.to(estimates[0]))
    return torch.stack([power(each - true).sum((1, 2)) for each in estimates])


def _estimate_price(errors: Tensor, energy: Tensor) -> Tensor:
    """The logarithm of AMP's last error, and of an earlier one that exceeds the gains' `energy`.

    A price on every earlier error would reward haste in most frames, and so take the damping to 1.
    """
    priced = torch.cat([errors[:-1].maximum(energy), errors[-1:]])
    return CHANNEL_ERROR * (priced + 1e-6).log().mean(0).sum()


def _senders(preambles: Tensor, present: Tensor, encoder: CsLdpcEncoder) -> Tensor:
    counts = preambles.new_zeros(len(preambles), encoder.codebook.columns)
    return counts.scatter_add(1, preambles, present.long())


def _codeword_price(surprise: Tensor) -> Tensor:
    """A codeword's surprise [steps, ...] -> [...]. The first good step counts."""
    price = surprise.log1p() / 4
    return price.amin(0) + LATE_STEP * price.mean(0)


def _preamble_price(log_odds: Tensor, screening: Screening | None, senders: Tensor) -> Tensor:
    """The price of the detector and the energy tests; `senders` is int64 [frames, columns]."""
    used, log_odds = senders > 0, log_odds.clamp_min(-1e15)  # padding has no odds
    surprise = _surprise(torch.where(used, log_odds, -log_odds))
    loss = torch.where(used, surprise, FALSE_CANDIDATE * surprise).sum()
    if screening is None:
        return loss
    columns, present, collided = screening
    senders = senders.gather(1, columns.clamp_min(0))
    prices = gate_loss(present.soft, senders > 0, FALSE_CANDIDATE)
    prices = prices + gate_loss(collided.soft, senders > 1, NEEDLESS_RETRANSMISSION)
    return loss + (prices * (columns >= 0)).sum()


def _surprise(margin: Tensor) -> Tensor:
    """The cross-entropy of an LLR with the right sign positive, with tails that never go flat."""
    return softplus(-4 * torch.asinh(margin / 4))
