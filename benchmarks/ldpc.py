"""Sum-product decoding of a (3, 6) code of length 168: 30 iterations, no early stop."""

import torch

from benchmarks.timing import Comparison, compare
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.kernels import flush_denormals
from diffura.seeding import generator

WORDS, STEPS, NOISE = 512, 30, 0.6


@torch.no_grad()
@flush_denormals()
def measure() -> list[Comparison]:
    """Against Sionna's decoder, on the same noisy words."""
    from sionna.phy.fec.ldpc import LDPCBPDecoder

    matrix = grow_parity_check(168, 84)
    ours = LdpcDecoder(LdpcCode(matrix), STEPS)
    theirs = LDPCBPDecoder(
        matrix.astype(float), cn_update="boxplus", num_iter=STEPS, hard_out=False
    )
    noise = torch.randn(WORDS, 168, generator=generator("ldpc benchmark"))
    llr = 2 * (1 + NOISE**0.5 * noise) / NOISE
    what = f"LDPC BP, {WORDS} words of 168 bits, {STEPS} iterations"
    comparison = compare(what, "Sionna", lambda: theirs(-llr), lambda: ours(llr), rounds=10)
    agreement = ((ours(llr) < 0).any(1) == (theirs(-llr) > 0).any(1)).float().mean()
    assert agreement > 0.98, "the two decoders fail on different words"
    return [comparison]
