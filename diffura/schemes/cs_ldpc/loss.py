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
    """
    preambles, codewords = encoder.window(frames.bits), encoder.codewords(frames.bits)
    total = frames.y.real.new_zeros(())
    for rows, log_odds, estimates, screening, searched, cancelled in soft.detections:
        if searched is not None and sent_again is not None:
            senders = _senders(encoder.window(frames.bits[rows], 1), sent_again[rows], encoder)
            senders = senders.gather(1, searched.clamp_min(0)) * (searched >= 0)
        else:
            present = _uncancelled(preambles[rows], codewords[rows], cancelled)
            senders = _senders(preambles[rows], present, encoder)
            gains = frames.gains[rows] * present[..., None]
            total = total + _estimate_price(estimates, preambles[rows], gains)
        total = total + _preamble_price(log_odds, screening, senders)
    best = total.new_full(preambles.shape, torch.inf)
    for rows, tried, valid, posteriors in soft.passes:
        ones = codewords[rows].to(posteriors).mT
        surprise = _surprise(posteriors) @ (1 - ones) + _surprise(-posteriors) @ ones
        fits = valid[..., None] & (tried[..., None] == preambles[rows, None])
        price = torch.where(fits, _codeword_price(surprise), torch.inf).amin(1)
        best = best.index_put((rows,), best[rows].minimum(price))
    return (total + torch.where(best.isfinite(), best, 0).sum()) / preambles.numel()


def _uncancelled(preambles: Tensor, codewords: Tensor, cancelled: Found | None) -> Tensor:
    """bool [frames, users]."""
    if cancelled is None:
        return torch.ones_like(preambles, dtype=torch.bool)
    same = same_messages(codewords, cancelled.codewords) & cancelled.valid[:, None]
    return ~(same & (preambles[..., None] == cancelled.preambles[:, None])).any(-1)


def _estimate_price(estimates: list[Tensor], preambles: Tensor, gains: Tensor) -> Tensor | float:
    """The logarithm of AMP's error on the way, which keeps it quick and stable."""
    if not estimates:
        return 0.0
    places = preambles[..., None].expand(gains.shape)
    true = torch.zeros_like(estimates[0]).scatter_add(1, places, gains.to(estimates[0]))
    errors = torch.stack([power(each - true).sum((1, 2)) for each in estimates])
    return CHANNEL_ERROR * preambles.shape[1] * (errors + 1e-6).log().mean(0).sum()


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
