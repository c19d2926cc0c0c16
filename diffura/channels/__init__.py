"""Multiple-access channels."""

from diffura.channels.base import Channel
from diffura.channels.cell import Cell
from diffura.channels.file import FileChannel
from diffura.channels.flat import AWGN, Rayleigh
from diffura.channels.multipath import Multipath

__all__ = ["AWGN", "Cell", "Channel", "FileChannel", "Multipath", "Rayleigh"]
