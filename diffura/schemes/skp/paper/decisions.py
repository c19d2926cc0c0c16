"""The hard decisions on a trial's terms, and what tells the right ones from the wrong."""

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.schemes.skp.basic_decoder import Beliefs
from diffura.schemes.skp.encoder import SKPEncoder

PACKET_STATISTICS = 6


def hard_decisions(
    encoder: SKPEncoder, beliefs: Beliefs, flips: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each term's message, with the cheapest flip of its weakest bits that satisfies the CRC.

    Also returns `Packets.checked`, and the price of the flip: the sum of the LLRs it overrules.
    """
    index, crc, llr = encoder.index, encoder.crc, beliefs.information.detach()
    head, in_image = index.invert(beliefs.digit_scores.argmax(-1))
    reliability, weakest = llr.abs().topk(flips, largest=False)
    choices = int_to_bits(torch.arange(2**flips, device=llr.device), flips).to(llr)
    positions = torch.arange(llr.shape[-1], device=llr.device)
    flipped = choices @ (weakest[..., None] == positions).to(llr)
    tails = (llr < 0)[..., None, :] ^ flipped.bool()  # [..., terms, choices, code.length]
    passes = crc.syndrome(tails, index.bits) == crc.syndrome(head)[..., None]
    price, best = (reliability @ choices.T).masked_fill(~passes, torch.inf).min(-1)
    tail = tails.take_along_dim(best[..., None, None], -2).squeeze(-2)
    bits = torch.cat([head, tail.long()], -1)[..., : encoder.message_bits]
    return bits, in_image & passes.any(-1), price


def packet_statistics(beliefs: Beliefs, flip_price: Tensor) -> Tensor:
    """[..., terms, PACKET_STATISTICS], all of about unit size.

    They are the two entropies, the scores of the weakest and of the mean digit, the bits' mean
    reliability, and the LLR that was overruled to pass the CRC.
    """
    digits = beliefs.digit_scores.amax(-1)
    reliability = beliefs.information.abs().mean(-1)
    scores = torch.stack([digits.amin(-1), digits.mean(-1), reliability], -1)
    entropies = (beliefs.entropies() + 1e-3).log() / 3 + 1
    return torch.cat(
        [entropies, 2 * (scores / 20 - 1).tanh(), 2 * flip_price[..., None].tanh()], -1
    )
