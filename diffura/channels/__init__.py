"""Multiple-access channels."""

from diffura.channels.base import Channel
from diffura.channels.flat import AWGN, Rayleigh
from diffura.channels.multipath import Multipath

__all__ = ["AWGN", "Channel", "Multipath", "Rayleigh"]
