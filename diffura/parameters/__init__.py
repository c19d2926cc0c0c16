"""Bounded learnable constants, threshold gates, and small learned functions."""

from diffura.parameters.bounded import (
    Bounded,
    Damping,
    Learnable,
    Positive,
    Simplex,
    damp,
    learnables,
)
from diffura.parameters.front_end import FrontEnd
from diffura.parameters.gates import Gate, Threshold, gate_loss
from diffura.parameters.responses import Response

__all__ = [
    "Bounded",
    "Damping",
    "FrontEnd",
    "Gate",
    "Learnable",
    "Positive",
    "Response",
    "Simplex",
    "Threshold",
    "damp",
    "gate_loss",
    "learnables",
]
