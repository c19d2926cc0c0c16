"""Our receiver for the same signal: a pool of candidate terms, in which nothing is final."""

from diffura.moved import forwarding

__getattr__ = forwarding(__name__)
