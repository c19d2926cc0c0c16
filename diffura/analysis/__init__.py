"""Asymptotic analyses and bounds."""

from diffura.analysis.achievability import achievability_ebn0_db
from diffura.analysis.converse import converse_ebn0_db
from diffura.analysis.density_evolution import DensityEvolution, peeling_threshold, search_degrees
from diffura.analysis.table import Table

__all__ = [
    "DensityEvolution",
    "Table",
    "achievability_ebn0_db",
    "converse_ebn0_db",
    "peeling_threshold",
    "search_degrees",
]
