"""List decoding of a tail-biting code by repeated BCJR."""

import torch
from torch import Tensor

from diffura.codes.tail_biting import TailBitingCode

#: BCJR on LLRs that are this much too confident follows the best path, as Viterbi would.
SHARPEN = 2.0
_PINNED = 60.0


def rival_words(code: TailBitingCode, llr: Tensor, pins: int, wrap: int | None) -> Tensor:
    """The likeliest word and its closest rivals: [..., length, n] -> [..., 1 + pins, length].

    Each rival is the likeliest word that differs from the first in one pinned coded bit. The pins
    are the least reliable bits of `pins` equal stretches of the word, so that the rivals differ in
    different places. The words are information bits, and may repeat.
    """
    soft = code.decode(SHARPEN * llr, wrap)
    best = (soft.information < 0).long()
    reliability = (soft.extrinsic + SHARPEN * llr).abs().flatten(-2)[..., None, :]
    positions = torch.arange(code.outputs * code.length, device=llr.device)
    stretch = positions * pins // len(positions) == torch.arange(pins, device=llr.device)[:, None]
    pinned = reliability.where(stretch, torch.inf).argmin(-1, keepdim=True) == positions
    opposite = _PINNED * (2 * code(best).flatten(-2) - 1).to(llr)
    forced = opposite[..., None, :].where(pinned, SHARPEN * llr.flatten(-2)[..., None, :])
    rivals = code.decode(forced.unflatten(-1, (-1, code.outputs)), wrap).information < 0
    return torch.cat([best[..., None, :], rivals.long()], -2)
