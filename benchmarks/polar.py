"""CRC-aided list decoding of a polar code of length 512 with a list of 32, which does not grow."""

import numpy as np
import torch

from benchmarks.timing import Comparison, compare
from diffura.analysis.table import Row, Table
from diffura.codes.polar import PolarCode
from diffura.codes.polar_decoder import PolarDecoder
from diffura.seeding import generator, random_bits

LENGTH, LIST, MESSAGE_BITS, CRC_BITS = 512, 32, 88, 16
WORDS, BATCHES, NOISE = 128, 8, 2.7


@torch.no_grad()
def measure() -> list[Comparison | Table]:
    """Against Sionna's decoder, on the same noisy words."""
    from sionna.phy.fec.polar import PolarSCLDecoder

    code, source = PolarCode(LENGTH, MESSAGE_BITS, CRC_BITS), generator("polar benchmark")
    ours = PolarDecoder(code, LIST)
    theirs = PolarSCLDecoder(np.array(code.frozen), LENGTH, LIST, crc_degree=f"CRC{CRC_BITS}")
    bits = random_bits((BATCHES, WORDS, MESSAGE_BITS), source)
    noise = torch.randn(BATCHES, WORDS, LENGTH, generator=source)
    llr = 2 * (1 - 2 * code.encode(bits) + NOISE**0.5 * noise) / NOISE
    what = f"polar list decoding, {WORDS} words of {LENGTH} bits, list {LIST}"
    comparison = compare(what, "Sionna", lambda: theirs(-llr[0]), lambda: ours(llr[0]), rounds=2)
    our_errors = (ours(llr).bits != bits).any(-1)
    their_errors = (torch.stack([theirs(-each) for each in llr])[..., :MESSAGE_BITS] != bits).any(
        -1
    )
    row: Row = {"words": BATCHES * WORDS, "ours": int(our_errors.sum())}
    row |= {"Sionna": int(their_errors.sum()), "both": int((our_errors & their_errors).sum())}
    assert (our_errors == their_errors).float().mean() > 0.97, "they fail on different words"
    return [comparison, Table("Wrong words", [row])]
