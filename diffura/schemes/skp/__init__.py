"""Sparse Kronecker-product coding (Han, Yuan, Xu, Jiang and Wang, arXiv:2103.04722)."""

from diffura.inference.bilinear.pursuit_settings import PursuitSettings
from diffura.schemes.skp.basic_decoder import BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.enhanced.receiver import EnhancedReceiver, GenieReceiver
from diffura.schemes.skp.enhanced.refiner import RefinerSettings
from diffura.schemes.skp.enhanced.search import Search
from diffura.schemes.skp.layout import Layout, table_one
from diffura.schemes.skp.link import SKPLink, assemble
from diffura.schemes.skp.paper.receiver import Cancellation, SKPReceiver

__all__ = [
    "BiGAMPSettings",
    "Cancellation",
    "EnhancedReceiver",
    "GenieReceiver",
    "Layout",
    "PursuitSettings",
    "RefinerSettings",
    "SKPEncoder",
    "SKPLink",
    "SKPReceiver",
    "Search",
    "assemble",
    "table_one",
]
