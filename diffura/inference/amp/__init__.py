"""Approximate message passing for Y = A X + noise, where few rows of X are not zero."""

from diffura.inference.amp.mmv import MMVAMP, AMPSettings, AMPState
from diffura.moved import forwarding

__all__ = ["MMVAMP", "AMPSettings", "AMPState"]
__getattr__ = forwarding(__name__)
