"""BCJR for the (561, 753) code against Sionna's, over the same number of trellis steps."""

import torch

from benchmarks.timing import Comparison, compare
from diffura.codes.tail_biting import TailBitingCode
from diffura.seeding import generator

WORDS, LENGTH, WRAP = 256, 64, 32


def measure() -> list[Comparison]:
    """Sionna's trellis is open, so it is set beside ours both without the wrap and with it."""
    from sionna.phy.fec.conv import BCJRDecoder

    code = TailBitingCode([561, 753], LENGTH)
    sionna = BCJRDecoder(gen_poly=(f"{0o561:b}", f"{0o753:b}"), hard_out=False, device="cpu")
    llr = 2 * torch.randn(WORDS, LENGTH, 2, generator=generator("benchmark"))
    with torch.no_grad():
        return [
            compare(
                f"BCJR, {WORDS} words of {LENGTH} bits, {steps}",
                f"Sionna, {LENGTH} steps",
                lambda: sionna(llr.flatten(1)),
                lambda wrap=wrap: code.decode(llr, wrap),  # type: ignore[misc]
            )
            for wrap, steps in ((0, f"{LENGTH} steps"), (WRAP, f"{WRAP} more round the circle"))
        ]
