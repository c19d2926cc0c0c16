"""`SlotMap.patterns` as one loop over the messages."""

import numpy as np

from diffura.kernels.compiler import inline, kernel

Array = np.ndarray


@inline
def _reaches(bits: Array, start: Array) -> bool:
    for place in range(len(bits)):
        if bits[place] != start[place]:
            return bool(bits[place])
    return True


@kernel
def patterns(bits: Array, classes: Array, places: Array, starts: Array, binomials: Array) -> Array:
    """bool [messages, message_bits] and the map's tables -> int64 [messages, highest degree]."""
    highest, slots = binomials.shape[0] - 1, binomials.shape[1] - 1
    found = np.full((len(bits), highest), -1, np.int64)
    for message in range(len(bits)):
        which = len(classes) - 1
        while which > 0 and not _reaches(bits[message], starts[which]):
            which -= 1
        rank = classes[which, 1]
        for place in range(bits.shape[1]):
            rank -= bits[message, place] * places[which, place]
        rank %= classes[which, 2]
        for size in range(classes[which, 0], 0, -1):
            top, above = 0, slots + 1
            while above - top > 1:
                middle = (top + above) // 2
                top, above = (middle, above) if binomials[size, middle] <= rank else (top, middle)
            rank -= binomials[size, top]
            found[message, highest - size] = slots - 1 - top
    return found
