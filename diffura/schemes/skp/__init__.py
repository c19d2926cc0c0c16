"""Sparse Kronecker-product coding (Han, Yuan, Xu, Jiang and Wang, arXiv:2103.04722)."""

from diffura.schemes.skp.basic_decoder import BiGAMPSettings
from diffura.schemes.skp.encoder import Layout, SKPEncoder, table_one
from diffura.schemes.skp.link import SKPLink, assemble
from diffura.schemes.skp.receiver import Cancellation, SKPReceiver

__all__ = [
    "BiGAMPSettings",
    "Cancellation",
    "Layout",
    "SKPEncoder",
    "SKPLink",
    "SKPReceiver",
    "assemble",
    "table_one",
]
