"""Sparse Kronecker-product coding (Han, Yuan, Xu, Jiang and Wang, arXiv:2103.04722)."""

from diffura.schemes.skp.basic_decoder import BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.enhanced import EnhancedReceiver, GenieReceiver, Search
from diffura.schemes.skp.layout import Layout, table_one
from diffura.schemes.skp.link import SKPLink, assemble
from diffura.schemes.skp.pursuit import PursuitSettings
from diffura.schemes.skp.receiver import Cancellation, SKPReceiver
from diffura.schemes.skp.refiner import RefinerSettings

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
