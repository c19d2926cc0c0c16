"""Multiple-access channels."""

from diffura.channels.base import Channel
from diffura.channels.flat import AWGN, Rayleigh

__all__ = ["AWGN", "Channel", "Rayleigh"]
