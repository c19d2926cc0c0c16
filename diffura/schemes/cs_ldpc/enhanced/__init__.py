"""Our receiver, which needs no feedback. It has an LMMSE form and a bilinear AMP form."""

from diffura.moved import forwarding

__getattr__ = forwarding(__name__)
