"""The training losses of the receivers."""

from torch import Tensor

from diffura.parameters import gate_loss
from diffura.schemes.link import Frames
from diffura.schemes.tanner.enhanced import EnhancedReceiver
from diffura.schemes.tanner.graph import index_tensor, signs_of, words_of
from diffura.schemes.tanner.peeling import Peeling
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


def price_tests(peeling: Peeling, sent: list[int], steps: int) -> list[tuple[float, float]]:
    """The price of accepting and that of rejecting, for each of `peeling.tests`."""
    members, genuine, found = peeling.slot_map.members(sent), set(sent), peeling.found
    prices = []
    for fit, step, known in peeling.tests:
        in_slot = (sent[user] for user in members[fit.slot])
        waiting = {word for word in in_slot if found.get(word, known) >= known}
        # To find a false word for the second time is to undo its subtraction.
        if any(word not in genuine and found.get(word, known) >= known for word in fit.words):
            prices.append((SPARE if len(fit.words) > len(waiting) else GARBLED, 0.0))
        elif waiting.issubset(fit.words):
            prices.append((0.0, EARLY_REJECT ** (1 - (step + 1) / steps)))
        else:
            prices.append((INCOMPLETE, 0.0))
    return prices


def peeling_loss(receiver: PeelingReceiver, frames: Frames) -> Tensor:
    """The price of the soft decisions, for each user."""
    total = frames.y.real.new_zeros(())
    for peeling, bits in zip(receiver.unroll(frames.y, frames.n0), frames.bits, strict=True):
        soft = receiver.gates(peeling)
        accept, reject = soft.new_tensor(price_tests(peeling, words_of(bits), receiver.steps)).T
        total = total + (accept * soft + reject * (1 - soft)).sum()
    return total / frames.bits.shape[:2].numel()


def search_loss(receiver: EnhancedReceiver, frames: Frames) -> Tensor:
    """How far the nearest filter output is from each word in a slot, and wrong verdicts."""
    total = frames.y.real.new_zeros(())
    slot_map = receiver.graph.slot_map()
    for attempts, bits in zip(receiver.unroll(frames.y, frames.n0), frames.bits, strict=True):
        sent, signs = words_of(bits), signs_of(bits).to(total)
        edges = slot_map.edges(sent, bits.device)
        for attempt in attempts:
            row, edge = (attempt.slots[:, None] == edges.slot).nonzero().unbind(1)
            overlap = (attempt.outputs[row] * signs[edges.word[edge], None]).mean(-1)
            distance = (1 - overlap.abs().amax(-1) ** 8).sum() / len(edges.slot)
            right = index_tensor([word in sent for word in attempt.words], bits.device).bool()
            wrong = gate_loss(receiver.threshold.above(attempt.evidence).soft, right).sum()
            total = total + (distance + wrong / len(sent)) / len(attempts)
    return total / len(frames.y)
