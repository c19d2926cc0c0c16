"""How time and memory grow with the frames, the users and the antennas."""

from benchmarks.timing import alone
from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.evaluation import evaluate

#: Scheme -> the words of the base run, and those that make its users or antennas ten times as many.
GROWTH = {
    "skp": ("users=10 frames=2 ebn0_db=1", "users=100", "channel.antennas=10"),
    "tanner": ("users=56 frames=10", "users=560 scheme.slots=400", "channel.antennas=40"),
    "cw_gabor": (
        "channel=rayleigh users=6 frames=10",
        "users=60 scheme.blocks=10",
        "channel.antennas=40",
    ),
    "cw_gabor_sourced": (
        "channel=rayleigh scheme.configured_users=30 users=2 frames=10",
        "users=20",
        "channel.antennas=40",
    ),
    "cs_ldpc": ("users=10 channel.antennas=10 frames=2", "users=100", "channel.antennas=100"),
    "odma_polar": ("users=10 frames=4", "users=100", "channel.antennas=10"),
    "odma": ("users=30 frames=2 ebn0_db=2.5", "users=300", "channel.antennas=10"),
    "ccs": ("users=5 channel.antennas=10 frames=1", "users=50", "channel.antennas=100"),
}


def _evaluation(words: str) -> float:
    setup = Setup.from_words(words.split())
    config = setup.config
    link = build_link(setup, config.users)
    evaluate(link, config.ebn0_db, 1, workers=1)  # loads the compiled kernels
    return evaluate(link, config.ebn0_db, config.frames, workers=1).seconds


def measure() -> list[Table]:
    """The paper's receivers."""
    growth: list[Row] = []
    for scheme, (base, users, antennas) in GROWTH.items():
        words = f"scheme={scheme} {base}"
        base_time, base_peak = alone(_evaluation, words)
        row: Row = {"scheme": scheme, "base": base, "seconds": base_time, "peak MB": base_peak}
        frames = f"frames={10 * int(base.rpartition('frames=')[2].split()[0])}"
        for name, more in (("frames", frames), ("users", users), ("antennas", antennas)):
            grown_time, grown_peak = alone(_evaluation, f"{words} {more}")
            row[f"10x {name}"] = f"{grown_time / base_time:.1f}, {grown_peak / base_peak:.2f}"
        growth.append(row)
    return [Table("Growth of time, memory", growth)]
