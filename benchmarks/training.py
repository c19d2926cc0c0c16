"""The time and memory of one training step."""

from benchmarks.timing import alone, seconds
from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.configuration.composing import options
from diffura.kernels import plain_torch

PER_EDGE = "scheme=cs_ldpc receiver.detector.method=edge receiver.detector.steps=20"
LARGEST = (
    "scheme=cw_gabor scheme.sections=11 scheme.message_symbols=7 scheme.symbol_bits=14 "
    "scheme.length=431 receiver.steps=10",
    f"{PER_EDGE} receiver.steps=30",
)
#: A sixteenth of the edges, so that autograd takes seconds and not minutes.
FEWER_EDGES = f"{PER_EDGE} scheme.preamble_bits=8 users=10"


def _step(words: str) -> float:
    setup = Setup.from_words(words.split()).for_training()
    config = setup.config
    link = build_link(setup, config.users)

    def step() -> None:
        link.loss(link.simulate(config.ebn0_db, range(config.train.frames), 0, "train")).backward()

    first = seconds(step)
    return first if first > 30 else seconds(step)  # a short step needs its warm-up


def _step_in_torch(words: str) -> float:
    with plain_torch():
        return _step(words)


def per_edge() -> Table:
    """The per-edge detector's fused backward pass against autograd with recomputation."""
    rows: list[Row] = []
    for name, work in (("recomputed", _step_in_torch), ("fused", _step)):
        step, peak = alone(work, FEWER_EDGES)
        rows.append({"backward pass": name, "seconds": step, "peak MB": peak})
    return Table(f"One training step of {FEWER_EDGES}", rows)


def measure() -> list[Table]:
    """Each scheme's `train` settings at its default point, and the two largest unrolls."""
    rows: list[Row] = []
    for words in (*(f"scheme={scheme}" for scheme in options("scheme")), *LARGEST):
        step, peak = alone(_step, words)
        rows.append({"words": words, "seconds": step, "peak MB": peak})
    return [Table("One training step", rows), per_edge()]
