"""Unsourced access on a sparse Tanner graph, with blind peeling (Liu and Wang, IEEE JSAC 2022)."""

from diffura.schemes.tanner.encoder import TannerEncoder
from diffura.schemes.tanner.enhanced.receiver import EnhancedReceiver, Search
from diffura.schemes.tanner.genies import IdealPeeling, KnownChannels
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.link import TannerLink, assemble
from diffura.schemes.tanner.paper.peeling import Additions
from diffura.schemes.tanner.paper.receiver import PeelingReceiver

__all__ = [
    "Additions",
    "EnhancedReceiver",
    "IdealPeeling",
    "KnownChannels",
    "PeelingReceiver",
    "Search",
    "SlotGraph",
    "TannerEncoder",
    "TannerLink",
    "assemble",
]
