"""Dictionaries as linear operators with unit-norm columns."""

from diffura.codebooks.base import Codebook, CodebookFactory
from diffura.codebooks.dense import DenseCodebook, GaussianCodebook
from diffura.codebooks.dft import DFTCodebook
from diffura.codebooks.file import FileCodebook
from diffura.codebooks.gabor import GaborCodebook

__all__ = [
    "Codebook",
    "CodebookFactory",
    "DFTCodebook",
    "DenseCodebook",
    "FileCodebook",
    "GaborCodebook",
    "GaussianCodebook",
]
