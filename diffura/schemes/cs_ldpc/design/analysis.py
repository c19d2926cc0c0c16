"""`task=analyse`: the collision analysis of Appendix A, and the detector's convergence (Fig. 5)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from diffura.analysis.table import Row, Table
from diffura.errors import require, require_int, require_memory
from diffura.inference.activity.detector import PreambleDetector, activity_share
from diffura.inference.activity.edge import Activity
from diffura.inference.power import power
from diffura.kernels import flush_denormals
from diffura.schemes.cs_ldpc.link import CsLdpcLink
from diffura.seeding import generator


def all_distinct(draws: int, choices: int) -> float:
    """The probability that uniform draws all differ: (60), (62), (63) and (67)."""
    return math.prod(max(1 - index / choices, 0.0) for index in range(draws))


def collision_share(users: int, bits: int) -> float:
    """The probability that another user has the same first `bits` bits as a given one."""
    return -math.expm1((users - 1) * math.log1p(-(2.0**-bits)))


def collisions(
    link: CsLdpcLink, slides: int = 3, frames: int = 20_000, seed: int = 0
) -> list[Table]:
    """The share of users still in collision after each slide, with a perfect energy test.

    `exact` counts users that agree in all their windows so far. The simulation also counts those
    that meet in one window only.
    """
    users, width, slide = link.users, link.encoder.preamble_bits, link.encoder.window_slide
    require_int("analyses.collisions.slides", slides, 1, 100)
    require_int("analyses.collisions.frames", frames, 2)
    require_memory(f"{frames} frames of {users} users", 100 * frames * users)
    source = generator("collisions", require_int("seed", seed, 0))
    windows = torch.randint(2**width, (frames, users), generator=source, device="cpu")
    first, sending = windows, torch.ones_like(windows, dtype=torch.bool)
    some_collision = 1 - all_distinct(users, 2**width)
    rows: list[Row] = []
    for done in range(slides + 1):
        if done == 1:
            both = (first << slide) + windows % 2**slide
        sending = _repeated(windows, sending)
        rows.append(
            {"slides": done}
            | _mean("simulated", sending.double().mean(1))
            | {
                "exact": collision_share(users, width + done * slide),
                "paper_61_68": some_collision * (1 - all_distinct(2, 2**slide)) ** done,
                "paper_bound_71": some_collision ** (done + 1),
            }
        )
        fresh = torch.randint(2**slide, windows.shape, generator=source, device="cpu")
        windows = (windows << slide) % 2**width + fresh
    shown = ("simulated", "exact", "paper_61_68", "paper_bound_71")
    title = f"Share of {users} users in collision, {frames} frames"
    splices = [_first_splice(first, width - slide), _second_splice(both, slide, width - slide)]
    return [
        Table(title, rows, "slides", shown, log_y=True),
        Table("Share of frames with an ambiguous splice", splices),
    ]


def _repeated(values: Tensor, present: Tensor) -> Tensor:
    """Which present entries of each row [frames, users] equal another present one."""
    unique = -1 - torch.arange(values.shape[1], device=values.device)
    ordered, order = torch.where(present, values, unique).sort(1)
    equal = torch.nn.functional.pad(ordered.diff(dim=1) == 0, (1, 1))
    return torch.zeros_like(present).scatter(1, order, equal[:, 1:] | equal[:, :-1])


def _mean(name: str, samples: Tensor) -> Row:
    samples = samples.double()
    mean, margin = samples.mean().item(), 1.96 * samples.std().item() / math.sqrt(len(samples))
    return {name: mean, f"{name}_low": max(mean - margin, 0.0), f"{name}_high": mean + margin}


def _collided(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each row [frames, users] in order, and a mark on the first of each value that is repeated."""
    ordered = values.sort(1).values
    equal = torch.nn.functional.pad(ordered.diff(dim=1) == 0, (1, 1))
    return ordered, equal[:, 1:] & ~equal[:, :-1]


def _first_splice(windows: Tensor, common_bits: int) -> Row:
    """How often two collided preambles end alike, so that the bits alone cannot splice them."""
    ordered, heads = _collided(windows)
    ambiguous = _repeated(ordered % 2**common_bits, heads).any(1)
    weights = (torch.bincount(heads.sum(1)).double() / len(windows)).tolist()
    printed = sum(w * (1 - all_distinct(count, 2**common_bits)) for count, w in enumerate(weights))
    return {"splice": 1, **_mean("simulated", ambiguous), "paper_63": printed, "paper_66": None}


def _second_splice(bits: Tensor, slide: int, common_bits: int) -> Row:
    """How often two collided second windows end alike, though their first windows differ.

    `bits`, int64 [frames, users], holds the first window and the `slide` bits that follow it.
    """
    (ordered, heads), choices = _collided(bits), 2**common_bits
    roots = ordered >> slide
    ends, order = torch.where(heads, ordered % choices, -1).sort(stable=True)
    alike = (ends.diff(dim=1) == 0) & (ends[:, 1:] >= 0)
    ambiguous = (alike & (roots.gather(1, order).diff(dim=1) != 0)).any(1)
    before = heads.cumsum(1) - heads.long()
    in_root = before - before.gather(1, torch.searchsorted(roots, roots))
    free = (choices - before).clamp_min(0).double() / (choices - in_root).clamp_min(1)  # (66)
    printed = 1 - torch.where(heads, free, 1).prod(1).mean().item()
    return {"splice": 2, **_mean("simulated", ambiguous), "paper_63": None, "paper_66": printed}


@torch.no_grad()
def detector_convergence(
    link: CsLdpcLink,
    ebn0_db: float | Sequence[float],
    methods: Sequence[str] = ("edge", "amp"),
    steps: int = 20,
    damping: float = 0.6,
    frames: int = 4,
    seed: int = 0,
) -> Table:
    """The NMSE of (37) over all columns after each step, for each method on the same frames."""
    require(isinstance(methods, list | tuple) and methods, "analyses.detector.methods is a list")
    require_int("analyses.detector.frames", frames)
    encoder, rows = link.encoder, list[Row]()
    for level in ebn0_db if isinstance(ebn0_db, Sequence) else [ebn0_db]:
        for method in methods:
            errors, energy = torch.zeros(1, device=link.device), 0.0
            for index in range(frames):
                drawn = link.simulate(level, [index], seed)
                truth = drawn.gains.new_zeros(encoder.codebook.columns, link.antennas)
                truth.index_add_(0, encoder.window(drawn.bits[0]), drawn.gains[0])
                head = drawn.y[0, : encoder.preamble_length]
                with flush_denormals():
                    history = _history(link, head, drawn.n0, method, steps, damping)
                estimates = [each.mean * (each.log_odds > 0)[:, None] for each in history]
                errors = errors + power(torch.stack(estimates) - truth).sum((1, 2))
                energy += power(truth).sum().item()
            for step, nmse_db in enumerate((10 * (errors / energy).log10()).tolist(), 1):
                rows.append({"curve": f"{method}, {level:g} dB", "step": step, "nmse_db": nmse_db})
    title = f"NMSE of the preamble detector, {frames} frame{'s' * (frames > 1)}"
    return Table(title, rows, "step", ("nmse_db",), "curve")


def _history(
    link: CsLdpcLink, y: Tensor, n0: float, method: str, steps: int, damping: float
) -> list[Activity]:
    codebook, amplitude = link.encoder.codebook, link.encoder.preamble_amplitude
    edge = PreambleDetector(method, steps, damping).to(link.device).edge
    if edge is not None:
        prior = activity_share(amplitude.new_full((), link.users), codebook.columns).item()
        return edge.history(y / amplitude, codebook, n0 / amplitude.square(), prior)
    detectors = (PreambleDetector(method, depth + 1, damping) for depth in range(steps))
    return [each.to(link.device)(y, n0, codebook, amplitude, link.users) for each in detectors]
