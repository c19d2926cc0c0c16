"""From the keys of conf/scheme/cs_ldpc.yaml to a link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from diffura.analysis.density_evolution import Degrees, degree_fractions
from diffura.channels import Channel
from diffura.codebooks import CodebookFactory
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.codes.ldpc_degrees import LearnableLdpcCode
from diffura.codes.soft_code import CodeFactory, SoftCode, build_code
from diffura.codes.soft_ldpc import SoftLdpc
from diffura.errors import require, require_bool, require_int
from diffura.kernels import is_stock
from diffura.schemes.base import Receiver
from diffura.schemes.cs_ldpc.design.shipped import DESIGN_ERRORS, shipped_design
from diffura.schemes.cs_ldpc.encoder import MAX_PREAMBLE_BITS, CsLdpcEncoder, Waveform
from diffura.schemes.cs_ldpc.link import CsLdpcLink
from diffura.schemes.link import MAX_USERS

PAPER_MESSAGE_BITS = 96


@dataclass(frozen=True)
class CodeDesign:
    """The LDPC code that is grown when the user brings none."""

    length: int | None = None  #: None is rate 1/2
    column_weights: Sequence[int] | None = (3,)  #: repeated over the columns
    seed: int = 0
    degrees: Degrees | None = None  #: learnable, in place of `column_weights`

    def build(self, dimension: int, other: CodeFactory | None = None) -> LdpcCode | SoftCode:
        """The code with this many message bits. An `other` code takes only the length from here."""
        length = 2 * dimension if self.length is None else self.length
        if other is not None:
            require(
                list(self.column_weights or [3]) == [3] and self.degrees is None and not self.seed,
                "scheme.code.column_weights, .degrees and .seed describe the scheme's own LDPC "
                "code; with code=, only scheme.code.length applies",
            )
            return _unwrapped(build_code(other, dimension, length))
        if self.degrees is not None:
            fractions = degree_fractions(self.degrees, "scheme.code.degrees")
            return LearnableLdpcCode(length, dimension, fractions, self.seed)
        require(self.column_weights is not None, "give scheme.code.column_weights or .degrees")
        assert self.column_weights is not None
        return LdpcCode(grow_parity_check(length, dimension, self.column_weights, self.seed))


def assemble(
    *,
    users: int,
    channel: Channel,
    codebook: CodebookFactory,
    receiver: Callable[..., Receiver],
    message_bits: int | None,
    preamble_bits: int | None,
    preamble_length: int | None,
    channel_uses: int,
    modulation: str,
    power_split: float | None,
    window_slide: int | None,
    code: CodeDesign,
    parity_check: str | None,
    lifting: int | None = None,
    lifting_from: int | None = None,
    design: bool = False,
    design_users: int | None = None,
    design_errors: float = DESIGN_ERRORS,
    channel_code: CodeFactory | None = None,
) -> CsLdpcLink:
    """The link for one user count. With `design`, what is None comes from the shipped design.

    `channel_code` is the config group `code`.
    """
    require(
        channel.fading and channel.taps == 1,
        "scheme=cs_ldpc estimates flat fading channels; use channel=rayleigh",
    )
    if require_bool("scheme.design", design):
        load = users if design_users is None else design_users
        load = require_int("scheme.design_users", load, 1, MAX_USERS)
        shipped = shipped_design(load, message_bits, channel_uses, modulation)
        preamble_bits = shipped.preamble_bits if preamble_bits is None else preamble_bits
        preamble_length = shipped.preamble_length if preamble_length is None else preamble_length
        power_split = shipped.power_split if power_split is None else power_split
        if code.length is None:
            code = replace(code, length=shipped.code_length)
        if code.degrees is None and code.column_weights is None and channel_code is None:
            code = replace(code, degrees=shipped.degrees)
    else:
        require(design_users is None, "scheme.design_users needs scheme.design=true")
    preamble_bits = require_int("scheme.preamble_bits", preamble_bits, 2, MAX_PREAMBLE_BITS)
    preamble_length = require_int("scheme.preamble_length", preamble_length)
    if message_bits is not None:
        require_int("scheme.message_bits", message_bits, preamble_bits + 1)
    if parity_check is None:
        require(
            lifting is None and lifting_from is None,
            "scheme.lifting and scheme.lifting_from describe a file; give scheme.parity_check too",
        )
        ldpc = code.build((message_bits or PAPER_MESSAGE_BITS) - preamble_bits, channel_code)
    else:
        require(channel_code is None, "give scheme.parity_check or code=, not both")
        ldpc = _read_code(parity_check, lifting, lifting_from)
        require(
            message_bits in (None, preamble_bits + ldpc.dimension),
            f"{parity_check} carries {ldpc.dimension} bits and the preamble {preamble_bits}, so "
            f"scheme.message_bits is {preamble_bits + ldpc.dimension}, not {message_bits}",
        )
    waveform = Waveform(channel_uses, modulation, power_split, window_slide)
    encoder = CsLdpcEncoder(codebook(preamble_length, 2**preamble_bits), ldpc, waveform)
    built = receiver(encoder=encoder, users=users, antennas=channel.antennas)
    return CsLdpcLink(encoder, channel, built, users, design_errors)


def _unwrapped(code: SoftCode) -> LdpcCode | SoftCode:
    """`code=ldpc` gives its parity checks, which every receiver decodes with its own constants."""
    if type(code) is not SoftLdpc or not is_stock(code):
        return code
    require(code.decoder.steps == 20, "scheme=cs_ldpc takes receiver.steps in place of code.steps")
    return code.decoder.code


def _read_code(path: str, lifting: int | None, lifting_from: int | None) -> LdpcCode:
    from diffura.io import read_parity_check

    require(isinstance(path, str), f"scheme.parity_check must be a file's path, not {path!r}")
    return LdpcCode(read_parity_check(path, lifting, lifting_from))
