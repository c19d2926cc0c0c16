"""Monte Carlo evaluation: counts, intervals, the loop, the result store and the plots."""

from diffura.evaluation.figures import stored_names, stored_table
from diffura.evaluation.intervals import Estimate
from diffura.evaluation.loop import evaluate
from diffura.evaluation.tally import Tally

__all__ = ["Estimate", "Tally", "evaluate", "stored_names", "stored_table"]
