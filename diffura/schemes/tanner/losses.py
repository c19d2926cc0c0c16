"""The training losses of the receivers. Each covers all passes of all frames at once."""

import torch
from torch import Tensor

from diffura.parameters import gate_loss
from diffura.schemes.link import Frames
from diffura.schemes.metrics import same_messages
from diffura.schemes.tanner.edges import count_edges, edges_of
from diffura.schemes.tanner.enhanced import EnhancedReceiver
from diffura.schemes.tanner.graph import signs_of
from diffura.schemes.tanner.lists import fingerprints, first_equal, take
from diffura.schemes.tanner.peeling import Peeling, Trial
from diffura.schemes.tanner.receiver import PeelingReceiver

# The unit of these prices is that of rejecting a right fit in the last step.
#: Accepting a false word in place of a real one; it is subtracted from the wrong slots.
GARBLED = 5.0
#: Accepting right words while others stay in the slot, which spoils the channel estimates.
INCOMPLETE = 3.0
#: Accepting more words than the slot holds. The spare ones are weak, and seldom make the list.
SPARE = 0.35
#: Rejecting a right fit, when nearly all steps are still to come and may accept it.
EARLY_REJECT = 0.1


def price_trials(
    peeling: Peeling, trials: list[Trial], sent: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """The prices of accepting and of rejecting each fit of `trials`, given the `sent` bits."""
    terms, turn, rows = peeling.terms(), peeling.turns(), trials[0].rows
    users, passes = sent.shape[:2].numel(), len(peeling.passes)
    fitted = torch.cat([each.fits.signs[..., :-1] > 0 for each in trials], 1)
    # A word's name is its first place among those sent, those subtracted and those fitted.
    bits = [sent.flatten(0, 1), terms.bits, fitted.flatten(0, 1)]
    numbers = torch.arange(users, device=sent.device)
    of_rows = (rows // peeling.slots)[:, None].expand(fitted.shape[:2]).flatten()
    frame = [numbers // sent.shape[1], terms.frame, of_rows]
    names = first_equal(torch.cat(list(map(fingerprints, bits))), torch.cat(frame))
    of_sent, of_terms, of_fits = names.split([len(each) for each in frame])
    found_in = torch.full_like(names, passes).scatter_reduce(0, of_terms, turn[terms.place], "amin")

    # The words that wait in a slot at a pass are those that are found in that pass or later.
    edges = edges_of(peeling.slot_map.patterns(sent), peeling.slots)
    cells = edges * (passes + 1) + (passes - found_in[:users, None])
    total = peeling.frames * peeling.slots * (passes + 1)
    leaving = count_edges(cells, (of_sent == numbers)[:, None], total)
    waiting = leaving.view(-1, passes + 1).cumsum(1)[rows, passes - turn]

    prices = []
    by_trial = of_fits.view(fitted.shape[:2]).split([each.words for each in trials], 1)
    for trial, words in zip(trials, by_trial, strict=True):
        genuine, new = words < users, found_in[words] >= turn[:, None]
        here = (edges[words.clamp_max(users - 1)] == rows[:, None, None]).any(-1)
        repeated = (words[:, :, None] == words[:, None]).tril(-1).any(-1)
        complete = (genuine & new & here & ~repeated).sum(-1) == waiting
        # To find a false word for the second time is to undo its subtraction.
        false = (new & ~genuine).any(-1)
        for_false = SPARE + (GARBLED - SPARE) * (trial.words <= waiting)
        accept = torch.where(false, for_false, INCOMPLETE * ~complete)
        reject = (complete & ~false) * EARLY_REJECT ** (1 - (trial.step + 1) / peeling.steps)
        prices.append((accept * trial.made, reject * trial.made))
    return prices


def peeling_loss(receiver: PeelingReceiver, frames: Frames) -> Tensor:
    """The price of the soft decisions, for each user."""
    total, peeling = frames.y.real.new_zeros(()), receiver.unroll(frames.y, frames.n0)
    trials = peeling.trials()
    prices = price_trials(peeling, trials, frames.bits)
    for soft, (accept, reject) in zip(map(receiver.gates, trials), prices, strict=True):
        total = total + (accept * soft + reject * (1 - soft)).sum()
    return total / frames.bits.shape[:2].numel()


def search_loss(receiver: EnhancedReceiver, frames: Frames) -> Tensor:
    """How far the nearest filter output is from each word in a slot, and wrong verdicts."""
    (totals, steps), slots = frames.y.real.new_zeros(2, len(frames.y)), receiver.graph.slots
    patterns = receiver.graph.slot_map(frames.y.device).patterns(frames.bits)
    signs, edges = signs_of(frames.bits, totals.dtype), (patterns >= 0).sum((1, 2))
    for attempt in receiver.unroll(frames.y, frames.n0):
        own, pattern = attempt.frames, patterns[attempt.frames]
        rising = attempt.searched % (slots + 1)  # the padding is last
        place = torch.searchsorted(rising, pattern.flatten(1)).view_as(pattern)
        outputs, slot = take(place % attempt.searched.shape[1], attempt.outputs, attempt.searched)
        overlap = (outputs * signs[own][:, :, None, None]).mean(-1)
        distance = (1 - overlap.abs().amax(-1) ** 8) * ((slot == pattern) & (pattern >= 0))
        right = same_messages(attempt.words.bits, frames.bits[own]).any(-1)
        wrong = gate_loss(receiver.accepts(attempt.evidence).soft, right) * attempt.words.valid
        loss = distance.sum((1, 2)) / edges[own] + wrong.sum(1) / frames.bits.shape[1]
        totals = totals.index_add(0, own, loss)
        steps = steps.index_add(0, own, torch.ones_like(loss))
    return (totals / steps.clamp_min(1)).mean()
