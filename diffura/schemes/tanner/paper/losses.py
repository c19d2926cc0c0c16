"""The training loss of the peeling receiver. It covers all passes of all frames at once."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.iteration.lists import first_equal, message_keys
from diffura.schemes.link import Frames
from diffura.schemes.tanner.edges import count_edges, edges_of
from diffura.schemes.tanner.paper.message_tests import steps_ahead
from diffura.schemes.tanner.paper.peeling import Peeling, Terms, Trial
from diffura.schemes.tanner.paper.receiver import PeelingReceiver, soft_gate

# The unit of these prices is that of rejecting a right fit in the last step.
#: Accepting a false message in place of a real one; it is subtracted from the wrong slots.
GARBLED = 5.0
#: Accepting right messages while others stay in the slot, which spoils the channel estimates.
INCOMPLETE = 3.0
#: Accepting more messages than the slot holds. The spare ones are weak, and seldom make the list.
SPARE = 0.35
#: Rejecting a right fit, when nearly all steps are still to come and may accept it.
EARLY_REJECT = 0.1

# Where messages are judged apart, the unit is the price of rejecting a sent, unlisted message.
#: Accepting a false message.
FALSE_MESSAGE = 4.0
#: Rejecting a message that would mend an earlier subtraction, or accepting one that would not.
CORRECTION = 0.3
#: Searching a slot that holds no message, which costs only time.
IDLE_SEARCH = 0.002
#: The factor on the price of rejecting a message in the first of several steps. It rises to 1.
EARLY_MESSAGE = 0.01

Prices = list[tuple[Tensor, Tensor]]  #: for each trial, of accepting and of rejecting


class Truth(NamedTuple):
    """What the sent bits say of a run's trials.

    A message's *name* is its first place among those sent, those subtracted and those fitted.
    """

    terms: Terms
    of_sent: Tensor
    of_terms: Tensor
    of_fits: tuple[Tensor, ...]  #: for each trial, [rows, messages]
    edges: Tensor  #: of the sent messages
    found_in: Tensor  #: by name, the first pass that subtracted the message
    turn: Tensor  #: [rows]: the pass
    waiting: Tensor  #: [rows]: how many of the slot's messages are not found yet

    @classmethod
    def of(cls, peeling: Peeling, trials: list[Trial], sent: Tensor) -> "Truth":
        """Match the messages of `trials` with the `sent` bits."""
        terms, turn, rows = peeling.terms(), peeling.turns(), trials[0].rows
        users, passes = sent.shape[:2].numel(), len(peeling.passes)
        fitted = torch.cat([each.fits.signs[..., :-1] > 0 for each in trials], 1)
        bits = [sent.flatten(0, 1), terms.bits, fitted.flatten(0, 1)]
        numbers = torch.arange(users, device=sent.device)
        of_rows = (rows // peeling.slots)[:, None].expand(fitted.shape[:2]).flatten()
        frame = [numbers // sent.shape[1], terms.frame, of_rows]
        names = first_equal(torch.cat(list(map(message_keys, bits))) ^ torch.cat(frame))
        of_sent, of_terms, of_fits = names.split([len(each) for each in frame])
        never = torch.full_like(names, passes)
        found_in = never.scatter_reduce(0, of_terms, turn[terms.place], "amin")

        # The messages that wait in a slot at a pass are those that are found in that pass or later.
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
    for trial, messages in zip(trials, truth.of_fits, strict=True):
        genuine, new = messages < users, truth.found_in[messages] >= truth.turn[:, None]
        here = (truth.edges[messages.clamp_max(users - 1)] == trial.rows[:, None, None]).any(-1)
        repeated = (messages[:, :, None] == messages[:, None]).tril(-1).any(-1)
        complete = (genuine & new & here & ~repeated).sum(-1) == truth.waiting
        # To find a false message for the second time is to undo its subtraction.
        false = (new & ~genuine).any(-1)
        for_false = SPARE + (GARBLED - SPARE) * (trial.words <= truth.waiting)
        accept = torch.where(false, for_false, INCOMPLETE * ~complete)
        reject = (complete & ~false) * EARLY_REJECT ** (1 - (trial.step + 1) / steps)
        prices.append((accept[:, None], reject[:, None]))
    return prices


def price_messages(trials: list[Trial], truth: Truth, gains: Tensor, peeling: Peeling) -> Prices:
    """For tests of each message, [rows, messages], given the true `gains` [sent messages, width].

    A sent message is wanted whatever else its slot holds. Any message is wanted again if that would
    halve what is left of it.
    """
    # A message's account holds its true channel, less each subtraction, in the order of the passes.
    span, terms = len(peeling.passes) + 2, truth.terms
    dates = torch.cat([truth.of_sent * span, truth.of_terms * span + truth.turn[terms.place] + 1])
    dates, order = dates.sort()
    entries = torch.cat([gains, -terms.gains.detach()])[order]
    balance = torch.nn.functional.pad(entries.cumsum(0), (0, 0, 1, 0))

    empty = truth.waiting[:, None] == 0
    prices = [(1.0 * ~empty, IDLE_SEARCH * empty)]
    early = EARLY_MESSAGE ** steps_ahead(trials[0].step, peeling.steps)[:, None]
    for trial, messages in zip(trials[1:], truth.of_fits[1:], strict=True):
        now = torch.searchsorted(dates, messages * span + truth.turn[:, None] + 1)
        left = balance[now] - balance[torch.searchsorted(dates, messages * span)]
        mends = (left - trial.fits.gains.detach()).square().sum(-1) < left.square().sum(-1) / 2
        genuine, new = messages < len(gains), truth.found_in[messages] >= truth.turn[:, None]
        accept = torch.where(new, FALSE_MESSAGE * ~genuine, CORRECTION * ~mends)
        prices.append((accept, torch.where(new, early * genuine, CORRECTION * mends)))
    return prices


def peeling_loss(receiver: PeelingReceiver, frames: Frames) -> Tensor:
    """The price of the soft decisions, for each user."""
    total, peeling = frames.y.real.new_zeros(()), receiver.unroll_batch(frames.y, frames.n0)
    trials = peeling.trials()
    truth = Truth.of(peeling, trials, frames.bits)
    if receiver.statistics:
        gains = receiver.in_slot_units(frames.gains, frames.n0).flatten(0, 1).to(total)
        prices = price_messages(trials, truth, gains, peeling)
    else:
        prices = price_fits(trials, truth, peeling.steps)
    log_excess = receiver.judge()
    for trial, (accept, reject) in zip(trials, prices, strict=True):
        excess = log_excess(trial)
        if receiver.statistics and trial.words:  # cross-entropy: it also pulls at far-off messages
            cost = accept * softplus(-excess) + reject * softplus(excess)
        else:
            cost = reject + (accept - reject) * soft_gate(excess)
        total = total + cost.masked_fill(~trial.made[:, None], 0).sum()
    return total / frames.bits.shape[:2].numel()
