"""Several users at several antennas: soft detection of symbols, and channel estimates."""

from diffura.moved import forwarding

__getattr__ = forwarding(__name__)
