"""The schemes, one folder each, and the classes that they extend."""

from diffura.inference.parts import AcceptTest, Candidates
from diffura.schemes.base import Decoded, Encoder, Receiver, stack_lists
from diffura.schemes.link import Frames, Link, Ratio

__all__ = [
    "AcceptTest",
    "Candidates",
    "Decoded",
    "Encoder",
    "Frames",
    "Link",
    "Ratio",
    "Receiver",
    "stack_lists",
]
