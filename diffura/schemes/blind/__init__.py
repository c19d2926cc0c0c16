"""Decoding a recording whose start, gain, noise level or user count is not known.

Not a scheme: every scheme shares it, and brings only its own `levels.estimate_levels`.

    frame_start     where frames may begin, from the power of a capture
    levels          what must be known of a frame, and the contract of a scheme's estimator
    sparse_levels   the first guess of those levels, for a dictionary
    on_off_levels   the same, for on-off patterns
    word_fit        the gains of decoded words, and what they leave
    decoder         the rounds of decoding and fitting
"""

from diffura.moved import forwarding
from diffura.schemes.blind.decoder import BlindDecoder, Known, Reception
from diffura.schemes.blind.levels import Levels

__all__ = ["BlindDecoder", "Known", "Levels", "Reception"]
__getattr__ = forwarding(__name__)
