"""The exported blocks take a stranger's arrays, or refuse them in one line."""

import numpy as np
import pytest
import scipy.sparse
import torch

from diffura import DiffuraError, codes, inference
from diffura.codebooks import DenseCodebook

HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]


def ldpc():
    code = codes.LdpcCode(scipy.sparse.csr_array(HAMMING))
    return code, 4, lambda llr: code.message(codes.LdpcDecoder(code, 2)(llr) < 0)


def bcjr():
    code = codes.TailBitingCode([5, 7], 6)
    return code, 6, lambda llr: code.decode(llr).information < 0


def polar():
    code = codes.PolarCode(8, 3)
    return code, 3, lambda llr: codes.PolarDecoder(code, 2)(llr).bits


def in_double(array):
    return torch.from_numpy(array).to(torch.complex128 if array.dtype.kind == "c" else torch.double)


FORMS = pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, in_double])


@FORMS
@pytest.mark.parametrize("block", [ldpc, bcjr, polar])
def test_a_binary_code_takes_any_kind_of_array(block, form):
    code, width, decode = block()
    bits = np.random.default_rng(0).integers(2, size=(2, 3, width), dtype=np.uint8)[::-1]
    llr = 4 - 8 * code.encode(form(bits.copy() if form is in_double else bits)).numpy()
    assert decode(form(llr)).long().tolist() == bits.tolist()


@pytest.mark.parametrize("block", [ldpc, bcjr, polar])
def test_a_binary_code_refuses_what_does_not_fit(block):
    code, width, decode = block()
    llr = code.encode([0] * width).float()
    for call, argument, message in (
        (code.encode, [0] * (width + 1), rf"bits must have shape \[\.\.\., {width}\], not"),
        (code.encode, [-1] * width, "bits must be 0 or 1"),
        (code.encode, "0101", "must be a tensor or a dense array of numbers, not str"),
        (decode, llr.flatten()[1:], "llr must have shape"),
        (decode, llr * 1j, "llr must be real numbers"),
    ):
        with pytest.raises(DiffuraError, match=message):
            call(argument)


@FORMS
def test_reed_solomon_takes_any_kind_of_array(form):
    code, bits = codes.ReedSolomon(5, 2, 4), np.array([0, 1, 1, 0, 1, 1, 1, 0])
    word = code.encode(form(bits))
    scores = 6.0 * np.eye(16)[word]
    found = codes.ListDecoder(code, symbols=2)(form(scores))[0]
    assert code.message(found[0].numpy()).tolist() == bits.tolist()
    assert codes.SymbolBP(code)(form(scores)).argmax(-1).equal(word)
    with pytest.raises(DiffuraError, match=r"scores must have shape \[5, 16\], not \[16, 5\]"):
        codes.ListDecoder(code)(form(scores.T))


@FORMS
def test_amp_takes_any_kind_of_array(form):
    matrix = np.random.default_rng(0).normal(size=(24, 32, 2)) @ [1, 1j] / 48**0.5
    codebook, y = DenseCodebook(form(matrix)), form(matrix[None, :, 7:8])
    amp = inference.MMVAMP(inference.RayleighDenoiser(1.0), inference.AMPSettings(steps=5))
    prior = np.full(32, inference.prior_llr(1, 32))
    assert (amp.llr(amp(codebook, y, 0.01, prior), prior) < 0).nonzero().tolist() == [[0, 7]]
    for arguments, message in (
        ((matrix, y, 0.01, 3.0), "such as DenseCodebook"),
        ((codebook, y[0], 0.01, 3.0), r"y must have shape \[frames, 24, antennas\], not \[24, 1\]"),
        ((codebook, y, -1, 3.0), "n0 must be a finite number"),
        ((codebook, y, 0.01, prior[1:]), r"prior must be a number or have shape \[1, 32\]"),
    ):
        with pytest.raises(DiffuraError, match=message):
            amp(*arguments)
