"""Coded compressed sensing: a tree code around a compressed-sensing code. The baseline."""

from diffura.inference.activity.detectors import AMPDetector, CovarianceDetector, PursuitDetector
from diffura.schemes.ccs.encoder import CCSEncoder
from diffura.schemes.ccs.link import assemble
from diffura.schemes.ccs.receiver import CCSReceiver

__all__ = [
    "AMPDetector",
    "CCSEncoder",
    "CCSReceiver",
    "CovarianceDetector",
    "PursuitDetector",
    "assemble",
]
