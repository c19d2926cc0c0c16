"""Dictionaries as linear operators with unit-norm columns."""

from diffura.codebooks.base import Codebook, CodebookFactory
from diffura.codebooks.dense import DenseCodebook, GaussianCodebook

__all__ = ["Codebook", "CodebookFactory", "DenseCodebook", "GaussianCodebook"]
