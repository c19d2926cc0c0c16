"""On-off division multiple access with polar codes (Özates, Kazemi and Duman, 2024)."""

from diffura.schemes.odma_polar.design import Design
from diffura.schemes.odma_polar.encoder import ODMAPolarEncoder
from diffura.schemes.odma_polar.link import assemble
from diffura.schemes.odma_polar.receiver import ODMAPolarReceiver

__all__ = ["Design", "ODMAPolarEncoder", "ODMAPolarReceiver", "assemble"]
