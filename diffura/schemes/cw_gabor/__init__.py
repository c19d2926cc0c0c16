"""Constant-weight codes on Gabor dictionaries, unsourced and sourced (Agostini et al.)."""

from diffura.codes.reed_solomon import ReedSolomon
from diffura.inference.amp import AMPSettings
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder, SourcedEncoder
from diffura.schemes.cw_gabor.enhanced.genie import GenieReceiver
from diffura.schemes.cw_gabor.enhanced.receiver import EnhancedReceiver, SearchSettings
from diffura.schemes.cw_gabor.link import assemble, assemble_sourced
from diffura.schemes.cw_gabor.paper.sourced import SourcedReceiver
from diffura.schemes.cw_gabor.paper.unsourced import ConstantWeightReceiver

__all__ = [
    "AMPSettings",
    "ConstantWeightEncoder",
    "ConstantWeightReceiver",
    "EnhancedReceiver",
    "GenieReceiver",
    "ReedSolomon",
    "SearchSettings",
    "SourcedEncoder",
    "SourcedReceiver",
    "assemble",
    "assemble_sourced",
]
