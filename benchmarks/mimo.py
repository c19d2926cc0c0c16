"""Frames of 800 users at 50 antennas, against release 0.1.0."""

from benchmarks.release import against_release
from diffura.analysis.table import Table

#: The transmitter of that release's `experiment=mimo_benchmark`.
WORDS = (
    "scheme=cs_ldpc receiver=enhanced codebook=dft channel.antennas=50 scheme.message_bits=100 "
    "scheme.channel_uses=3200 scheme.preamble_bits=14 scheme.preamble_length=1000 "
    "scheme.power_split=0.28 scheme.modulation=qpsk scheme.code.length=258 "
    "scheme.code.column_weights=[2,2,2,3,6] users=800 ebn0_db=-9.5 seed=20"
)


def measure() -> list[Table]:
    """At an Eb/N0 at which both versions decode."""
    return [against_release(WORDS, 2)]
