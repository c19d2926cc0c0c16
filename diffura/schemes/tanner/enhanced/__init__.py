"""Our receiver, which pulls single messages out of crowded slots."""

from diffura.moved import forwarding

__getattr__ = forwarding(__name__)
