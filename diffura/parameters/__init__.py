"""Bounded learnable constants and threshold gates."""

from diffura.parameters.bounded import (
    Bounded,
    Damping,
    Learnable,
    Positive,
    Simplex,
    damp,
    learnables,
)
from diffura.parameters.gates import Gate, Threshold, gate_loss

__all__ = [
    "Bounded",
    "Damping",
    "Gate",
    "Learnable",
    "Positive",
    "Simplex",
    "Threshold",
    "damp",
    "gate_loss",
    "learnables",
]
