"""The MIMO scheme of Li et al.: a compressed-sensing preamble, then sparse LDPC-coded data."""

from diffura.codes.ldpc import LdpcCode
from diffura.inference.activity.detector import PreambleDetector
from diffura.schemes.cs_ldpc.assembly import CodeDesign, assemble
from diffura.schemes.cs_ldpc.decoder import MessageSettings
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder, Waveform
from diffura.schemes.cs_ldpc.enhanced.bilinear_passes import BilinearAmpSettings, CrowdSettings
from diffura.schemes.cs_ldpc.enhanced.receiver import EnhancedReceiver
from diffura.schemes.cs_ldpc.genie import GenieReceiver
from diffura.schemes.cs_ldpc.link import CsLdpcLink
from diffura.schemes.cs_ldpc.paper.feedback import Feedback
from diffura.schemes.cs_ldpc.paper.protocol import CollisionProtocol
from diffura.schemes.cs_ldpc.paper.receiver import CsLdpcReceiver, Schedule

__all__ = [
    "BilinearAmpSettings",
    "CodeDesign",
    "CollisionProtocol",
    "CrowdSettings",
    "CsLdpcEncoder",
    "CsLdpcLink",
    "CsLdpcReceiver",
    "EnhancedReceiver",
    "Feedback",
    "GenieReceiver",
    "LdpcCode",
    "MessageSettings",
    "PreambleDetector",
    "Schedule",
    "Waveform",
    "assemble",
]
