"""LLRs in fixed point decode as well as those of true size."""

import pytest
import torch

from diffura import codes
from diffura.seeding import generator, random_bits


def ldpc():
    code = codes.LdpcCode(codes.grow_parity_check(96, 48))
    return code, lambda llr: code.message(codes.LdpcDecoder(code, 20)(llr) < 0)


def bcjr():
    code = codes.TailBitingCode([23, 35], 48)
    return code, lambda llr: code.decode(llr, 16).information < 0


def polar():
    code = codes.PolarCode(128, 48, 16)
    return code, lambda llr: codes.PolarDecoder(code, 8)(llr).bits


def soft(kind):
    code = kind(48, 96)
    return code, lambda llr: code.message(code.infer(llr).extrinsic + llr < 0)


BLOCKS = {"ldpc": ldpc, "bcjr": bcjr, "polar": polar} | {
    kind.__name__: lambda kind=kind: soft(kind)
    for kind in (codes.SoftLdpc, codes.SoftConvolutional, codes.SoftPolar)
}


@pytest.mark.parametrize("block", BLOCKS.values(), ids=BLOCKS)
@torch.no_grad()
def test_binary_codes(block):
    (code, decode), bits = block(), random_bits((300, 48), generator("large"))
    signs = 1.0 - 2 * code.encode(bits)
    noise = torch.randn(signs.shape, generator=generator("noise"))
    llr = 4 * (signs + 0.707 * noise)

    def errors(llr):
        return (decode(llr) != bits).any(-1).sum()

    usual, known = errors(llr), noise.flip(0) < 0.5
    for top, kind in ((127, torch.int8), (32767, torch.int16), (1e9, torch.float32)):
        assert errors((llr * top / llr.abs().max()).round().to(kind)) <= usual + 6
    assert errors(llr.where(~known, 1e4 * signs)) == 0
    assert errors(100 * signs * (noise > -0.9)) <= 3  # erasures


def test_reed_solomon():
    code = codes.ReedSolomon(15, 11, 4)
    words = code.encode(random_bits((100, 44), generator("large")))
    noise = torch.randn(100, 15, 16, generator=generator("noise"))
    scores = 3.3 * (noise + 3.3 * torch.eye(16)[words])
    usual, large = (
        ((each + codes.SymbolBP(code)(each)).argmax(-1) != words).any(-1).sum()
        for each in (scores, 1000 * scores)
    )
    assert large <= usual + 3 < 15


def test_the_evidence_of_a_large_word_is_the_cost_of_its_errors():
    llr = torch.linspace(900, 1100, 40).view(20, 2)
    llr[7, 1] *= -1
    evidence = codes.TailBitingCode([23, 35], 20).decode(llr).log_evidence
    assert evidence.item() == pytest.approx(llr[7, 1].item(), rel=0.02)
