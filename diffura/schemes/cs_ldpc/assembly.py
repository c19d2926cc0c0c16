"""From the keys of conf/scheme/cs_ldpc.yaml to a link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from diffura.channels import Channel
from diffura.codebooks import CodebookFactory
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.errors import require, require_int
from diffura.schemes.base import Receiver
from diffura.schemes.cs_ldpc.encoder import MAX_PREAMBLE_BITS, CsLdpcEncoder, Waveform
from diffura.schemes.cs_ldpc.link import CsLdpcLink

PAPER_MESSAGE_BITS = 96


@dataclass(frozen=True)
class CodeDesign:
    """The LDPC code that is grown when the user brings none."""

    length: int | None = None  #: None is rate 1/2
    column_weights: Sequence[int] = (3,)  #: repeated over the columns
    seed: int = 0

    def build(self, dimension: int) -> LdpcCode:
        """The code with this many message bits."""
        length = 2 * dimension if self.length is None else self.length
        return LdpcCode(grow_parity_check(length, dimension, self.column_weights, self.seed))


def assemble(
    *,
    users: int,
    channel: Channel,
    codebook: CodebookFactory,
    receiver: Callable[..., Receiver],
    message_bits: int | None,
    preamble_bits: int,
    preamble_length: int,
    channel_uses: int,
    modulation: str,
    power_split: float | None,
    window_slide: int | None,
    code: CodeDesign,
    parity_check: str | None,
    lifting: int | None = None,
    lifting_from: int | None = None,
) -> CsLdpcLink:
    """The link for one user count."""
    require(
        channel.fading and channel.taps == 1,
        "scheme=cs_ldpc estimates flat fading channels; use channel=rayleigh",
    )
    require_int("scheme.preamble_bits", preamble_bits, 2, MAX_PREAMBLE_BITS)
    require_int("scheme.preamble_length", preamble_length)
    if message_bits is not None:
        require_int("scheme.message_bits", message_bits, preamble_bits + 1)
    if parity_check is None:
        require(
            lifting is None and lifting_from is None,
            "scheme.lifting and scheme.lifting_from describe a file; give scheme.parity_check too",
        )
        ldpc = code.build((message_bits or PAPER_MESSAGE_BITS) - preamble_bits)
    else:
        ldpc = _read_code(parity_check, lifting, lifting_from)
        require(
            message_bits in (None, preamble_bits + ldpc.dimension),
            f"{parity_check} carries {ldpc.dimension} bits and the preamble {preamble_bits}, so "
            f"scheme.message_bits is {preamble_bits + ldpc.dimension}, not {message_bits}",
        )
    waveform = Waveform(channel_uses, modulation, power_split, window_slide)
    encoder = CsLdpcEncoder(codebook(preamble_length, 2**preamble_bits), ldpc, waveform)
    built = receiver(encoder=encoder, users=users, antennas=channel.antennas)
    return CsLdpcLink(encoder, channel, built, users)


def _read_code(path: str, lifting: int | None, lifting_from: int | None) -> LdpcCode:
    from diffura.io import read_parity_check

    require(isinstance(path, str), f"scheme.parity_check must be a file's path, not {path!r}")
    return LdpcCode(read_parity_check(path, lifting, lifting_from))
