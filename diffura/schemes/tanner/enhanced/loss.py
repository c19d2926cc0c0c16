"""The training loss of the enhanced receiver."""

import torch
from torch import Tensor

from diffura.bits import same_messages
from diffura.iteration.lists import take_entries
from diffura.parameters import gate_loss
from diffura.schemes.link import Frames
from diffura.schemes.tanner.enhanced.receiver import EnhancedReceiver
from diffura.schemes.tanner.graph import signs_of


def search_loss(receiver: EnhancedReceiver, frames: Frames) -> Tensor:
    """How far each message in a slot is from its nearest filter output, and wrong decisions."""
    (totals, steps), slots = frames.y.real.new_zeros(2, len(frames.y)), receiver.graph.slots
    patterns = receiver.graph.slot_map(frames.y.device).patterns(frames.bits)
    signs, edges = signs_of(frames.bits, totals.dtype), (patterns >= 0).sum((1, 2))
    for attempt in receiver.unroll_batch(frames.y, frames.n0):
        own, pattern = attempt.frames, patterns[attempt.frames]
        rising = attempt.searched % (slots + 1)  # the padding is last
        place = torch.searchsorted(rising, pattern.flatten(1)).view_as(pattern)
        place = place % attempt.searched.shape[1]
        outputs, slot = take_entries((attempt.outputs, attempt.searched), place)
        overlap = (outputs * signs[own][:, :, None, None]).mean(-1)
        distance = (1 - overlap.abs().amax(-1) ** 8) * ((slot == pattern) & (pattern >= 0))
        right = same_messages(attempt.words.bits, frames.bits[own]).any(-1)
        wrong = gate_loss(receiver.accepts(attempt.evidence).soft, right) * attempt.words.valid
        loss = distance.sum((1, 2)) / edges[own] + wrong.sum(1) / frames.bits.shape[1]
        totals = totals.index_add(0, own, loss)
        steps = steps.index_add(0, own, torch.ones_like(loss))
    return (totals / steps.clamp_min(1)).mean()
