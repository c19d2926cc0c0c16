"""The training losses of the receivers. Each covers all passes of all frames at once."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.parameters import gate_loss
from diffura.schemes.link import Frames
from diffura.schemes.metrics import same_messages
from diffura.schemes.tanner.edges import count_edges, edges_of
from diffura.schemes.tanner.enhanced import EnhancedReceiver
from diffura.schemes.tanner.graph import signs_of
from diffura.schemes.tanner.lists import fingerprints, first_equal, take
from diffura.schemes.tanner.peeling import Peeling, Terms, Trial
from diffura.schemes.tanner.receiver import PeelingReceiver, soft_gate
from diffura.schemes.tanner.word_tests import steps_ahead

# The unit of these prices is that of rejecting a right fit in the last step.
#: Accepting a false word in place of a real one; it is subtracted from the wrong slots.
GARBLED = 5.0
#: Accepting right words while others stay in the slot, which spoils the channel estimates.
INCOMPLETE = 3.0
#: Accepting more words than the slot holds. The spare ones are weak, and seldom make the list.
SPARE = 0.35
#: Rejecting a right fit, when nearly all steps are still to come and may accept it.
EARLY_REJECT = 0.1

# Where words are judged apart, the unit is the price of rejecting a sent word that is not listed.
#: Accepting a false word.
FALSE_WORD = 4.0
#: Rejecting a word that would mend an earlier subtraction, or accepting one that would not.
CORRECTION = 0.3
#: Searching a slot that holds no word, which costs only time.
IDLE_SEARCH = 0.002
#: The factor on the price of rejecting a word in the first of several steps. It rises to 1.
EARLY_WORD = 0.01

Prices = list[tuple[Tensor, Tensor]]  #: for each trial, of accepting and of rejecting


class Truth(NamedTuple):
    """What the sent bits say of a run's trials.

    A word's *name* is its first place among those sent, those subtracted and those fitted.
    """

    terms: Terms
    of_sent: Tensor
    of_terms: Tensor
    of_fits: tuple[Tensor, ...]  #: for each trial, [rows, words]
    edges: Tensor  #: of the sent words
    found_in: Tensor  #: by name, the first pass that subtracted the word
    turn: Tensor  #: [rows]: the pass
    waiting: Tensor  #: [rows]: how many of the slot's words are not found yet

    @classmethod
    def of(cls, peeling: Peeling, trials: list[Trial], sent: Tensor) -> "Truth":
        """Match the words of `trials` with the `sent` bits."""
        terms, turn, rows = peeling.terms(), peeling.turns(), trials[0].rows
        users, passes = sent.shape[:2].numel(), len(peeling.passes)
        fitted = torch.cat([each.fits.signs[..., :-1] > 0 for each in trials], 1)
        bits = [sent.flatten(0, 1), terms.bits, fitted.flatten(0, 1)]
        numbers = torch.arange(users, device=sent.device)
        of_rows = (rows // peeling.slots)[:, None].expand(fitted.shape[:2]).flatten()
        frame = [numbers // sent.shape[1], terms.frame, of_rows]
        names = first_equal(torch.cat(list(map(fingerprints, bits))), torch.cat(frame))
        of_sent, of_terms, of_fits = names.split([len(each) for each in frame])
        never = torch.full_like(names, passes)
        found_in = never.scatter_reduce(0, of_terms, turn[terms.place], "amin")

        # The words that wait in a slot at a pass are those that are found in that pass or later.
        edges = edges_of(peeling.slot_map.patterns(sent), peeling.slots)
        cells = edges * (passes + 1) + (passes - found_in[:users, None])
        total = peeling.frames * peeling.slots * (passes + 1)
        leaving = count_edges(cells, (of_sent == numbers)[:, None], total)
        waiting = leaving.view(-1, passes + 1).cumsum(1)[rows, passes - turn]
        by_trial = of_fits.view(fitted.shape[:2]).split([each.words for each in trials], 1)
        return cls(terms, of_sent, of_terms, by_trial, edges, found_in, turn, waiting)


def price_fits(trials: list[Trial], truth: Truth, steps: int) -> Prices:
    """For tests of one energy, which can only ask if a fit explains its slot: [rows, 1] each."""
    prices, users = [], len(truth.of_sent)
    for trial, words in zip(trials, truth.of_fits, strict=True):
        genuine, new = words < users, truth.found_in[words] >= truth.turn[:, None]
        here = (truth.edges[words.clamp_max(users - 1)] == trial.rows[:, None, None]).any(-1)
        repeated = (words[:, :, None] == words[:, None]).tril(-1).any(-1)
        complete = (genuine & new & here & ~repeated).sum(-1) == truth.waiting
        # To find a false word for the second time is to undo its subtraction.
        false = (new & ~genuine).any(-1)
        for_false = SPARE + (GARBLED - SPARE) * (trial.words <= truth.waiting)
        accept = torch.where(false, for_false, INCOMPLETE * ~complete)
        reject = (complete & ~false) * EARLY_REJECT ** (1 - (trial.step + 1) / steps)
        prices.append((accept[:, None], reject[:, None]))
    return prices


def price_words(trials: list[Trial], truth: Truth, gains: Tensor, peeling: Peeling) -> Prices:
    """For tests of each word, [rows, words], given the true `gains` [sent words, width].

    A sent word is wanted whatever else its slot holds. Any word is wanted again if that would
    halve what is left of it.
    """
    # A word's account holds its true channel, less each subtraction, in the order of the passes.
    span, terms = len(peeling.passes) + 2, truth.terms
    dates = torch.cat([truth.of_sent * span, truth.of_terms * span + truth.turn[terms.place] + 1])
    dates, order = dates.sort()
    entries = torch.cat([gains, -terms.gains.detach()])[order]
    balance = torch.nn.functional.pad(entries.cumsum(0), (0, 0, 1, 0))

    empty = truth.waiting[:, None] == 0
    prices = [(1.0 * ~empty, IDLE_SEARCH * empty)]
    early = EARLY_WORD ** steps_ahead(trials[0].step, peeling.steps)[:, None]
    for trial, words in zip(trials[1:], truth.of_fits[1:], strict=True):
        now = torch.searchsorted(dates, words * span + truth.turn[:, None] + 1)
        left = balance[now] - balance[torch.searchsorted(dates, words * span)]
        mends = (left - trial.fits.gains.detach()).square().sum(-1) < left.square().sum(-1) / 2
        genuine, new = words < len(gains), truth.found_in[words] >= truth.turn[:, None]
        accept = torch.where(new, FALSE_WORD * ~genuine, CORRECTION * ~mends)
        prices.append((accept, torch.where(new, early * genuine, CORRECTION * mends)))
    return prices


def peeling_loss(receiver: PeelingReceiver, frames: Frames) -> Tensor:
    """The price of the soft decisions, for each user."""
    total, peeling = frames.y.real.new_zeros(()), receiver.unroll_batch(frames.y, frames.n0)
    trials = peeling.trials()
    truth = Truth.of(peeling, trials, frames.bits)
    if receiver.statistics:
        gains = receiver.in_slot_units(frames.gains, frames.n0).flatten(0, 1).to(total)
        prices = price_words(trials, truth, gains, peeling)
    else:
        prices = price_fits(trials, truth, peeling.steps)
    log_excess = receiver.judge()
    for trial, (accept, reject) in zip(trials, prices, strict=True):
        excess = log_excess(trial)
        if receiver.statistics and trial.words:  # cross-entropy: it also pulls at far-off words
            cost = accept * softplus(-excess) + reject * softplus(excess)
        else:
            cost = reject + (accept - reject) * soft_gate(excess)
        total = total + cost.masked_fill(~trial.made[:, None], 0).sum()
    return total / frames.bits.shape[:2].numel()


def search_loss(receiver: EnhancedReceiver, frames: Frames) -> Tensor:
    """How far the nearest filter output is from each word in a slot, and wrong verdicts."""
    (totals, steps), slots = frames.y.real.new_zeros(2, len(frames.y)), receiver.graph.slots
    patterns = receiver.graph.slot_map(frames.y.device).patterns(frames.bits)
    signs, edges = signs_of(frames.bits, totals.dtype), (patterns >= 0).sum((1, 2))
    for attempt in receiver.unroll_batch(frames.y, frames.n0):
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
