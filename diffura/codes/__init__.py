"""Error-control codes. Nothing here knows a scheme. An LLR is log p(0)/p(1).

    LDPC            `LdpcCode`, `LdpcDecoder`, `grow_parity_check`
    convolutional   `TailBitingCode`, whose `decode` is BCJR
    polar           `PolarCode`, `PolarDecoder`
    Reed-Solomon    `ReedSolomon`, `ListDecoder`, `SymbolBP`
    one interface   `SoftCode`: `SoftLdpc`, `SoftConvolutional`, `SoftPolar`

A `*_kernel.py` holds the numba kernel of the file beside it.
"""

from typing import TYPE_CHECKING

from diffura.moved import forwarding

if TYPE_CHECKING:
    from diffura.codes.ldpc import LdpcCode
    from diffura.codes.ldpc_construction import grow_parity_check
    from diffura.codes.ldpc_decoder import LdpcDecoder
    from diffura.codes.polar import PolarCode
    from diffura.codes.polar_decoder import PolarDecoder
    from diffura.codes.reed_solomon import ReedSolomon
    from diffura.codes.reed_solomon_bp import SymbolBP
    from diffura.codes.reed_solomon_list import ListDecoder
    from diffura.codes.soft_code import SoftCode
    from diffura.codes.soft_convolutional import SoftConvolutional
    from diffura.codes.soft_ldpc import SoftLdpc
    from diffura.codes.soft_polar import SoftPolar
    from diffura.codes.tail_biting import TailBitingCode
else:
    __getattr__ = forwarding(
        __name__,
        LdpcCode="ldpc",
        LdpcDecoder="ldpc_decoder",
        ListDecoder="reed_solomon_list",
        PolarCode="polar",
        PolarDecoder="polar_decoder",
        ReedSolomon="reed_solomon",
        SoftCode="soft_code",
        SoftConvolutional="soft_convolutional",
        SoftLdpc="soft_ldpc",
        SoftPolar="soft_polar",
        SymbolBP="reed_solomon_bp",
        TailBitingCode="tail_biting",
        grow_parity_check="ldpc_construction",
    )

__all__ = [
    "LdpcCode",
    "LdpcDecoder",
    "ListDecoder",
    "PolarCode",
    "PolarDecoder",
    "ReedSolomon",
    "SoftCode",
    "SoftConvolutional",
    "SoftLdpc",
    "SoftPolar",
    "SymbolBP",
    "TailBitingCode",
    "grow_parity_check",
]
