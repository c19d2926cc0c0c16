"""What each decision of the peeling decoder costs, for training its thresholds.

The unit is the price of rejecting a right fit in the last step.
"""

from diffura.schemes.tanner.peeling import Peeling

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
