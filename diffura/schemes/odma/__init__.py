"""On-off division multiple access with a convolutional code, power levels and a soft receiver."""

from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.schemes.odma.link import assemble
from diffura.schemes.odma.powers import PowerLevels
from diffura.schemes.odma.receiver import ODMAReceiver

__all__ = ["ODMAEncoder", "ODMAReceiver", "PowerLevels", "assemble"]
