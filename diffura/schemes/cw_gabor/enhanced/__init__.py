"""Our stronger receiver, for unsourced and for sourced access."""

from diffura.moved import forwarding

__getattr__ = forwarding(__name__)
