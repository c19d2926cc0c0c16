"""Asymptotic analyses and bounds."""

from diffura.analysis.table import Table

__all__ = ["Table"]
