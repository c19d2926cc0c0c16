"""`task=analyse`: state evolution beside simulation, and the design of the power levels."""

import math
from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from diffura.analysis.table import Row, Table
from diffura.codes.on_off import to_real
from diffura.conventions import ebn0_db_from_noise
from diffura.errors import require, require_int, require_real
from diffura.schemes.link import MAX_USERS
from diffura.schemes.metrics import same_messages
from diffura.schemes.odma.designs import BITS, USES, code_for
from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.schemes.odma.evolution import Evolution
from diffura.schemes.odma.link import ODMALink
from diffura.schemes.odma.powers import MAX_LEVELS, PowerLevels, normalised
from diffura.schemes.odma.transfer import prior_of

#: A design starts from powers within ± this, and ends by joining levels that are this close.
NEARLY_EQUAL_DB = 0.25
_LEARNING_RATE, _MAX_WORDS = 0.05, 10**6


@torch.no_grad()
def state_evolution(
    link: ODMALink,
    ebn0_db: float | Sequence[float],
    offsets_db: Sequence[float],
    frames: int,
    steps: int,
    trials: int,
    seed: int = 0,
) -> list[Table]:
    """The interference after each step, and PUPE around `ebn0_db`, predicted and simulated."""
    frames, steps = require_int("frames", frames), require_int("steps", steps)
    given = [require_real("ebn0_db", each) for each in _listed(ebn0_db)]
    offsets = [require_real("offsets_db", each) for each in _listed(offsets_db)]
    encoder, receiver = link.encoder, link.receiver
    evolution = Evolution.of(encoder, link.users, require_int("trials", trials, 1, _MAX_WORDS))
    powers, shares = encoder.levels()
    unit = encoder.symbol_energy * encoder.patterns.length / encoder.patterns.uses  # of one user

    def noise_at(point: float) -> float:
        return 10 ** (-point / 10) / 2 / link.antennas / encoder.symbol_energy

    by_step: list[Row] = []
    for point in given:
        dampings = receiver.step.damping.value()[:steps]
        predicted = evolution.trajectory(powers, shares, noise_at(point), dampings)
        simulated = torch.zeros_like(predicted)
        for index in range(frames):
            drawn = link.simulate(point, [index], seed, "analyse")
            noise = to_real(drawn.y.mean(-1)) - encoder.summed(drawn.bits)
            for step, left in zip(
                range(steps), receiver.residuals(drawn.y, drawn.n0), strict=False
            ):
                simulated[step] += (left - noise).square().mean() / unit / frames
        for name, values in (("evolution", predicted * evolution.width), ("simulation", simulated)):
            curve = f"{name}, {point:g} dB"
            by_step += [
                {"step": step, "curve": curve, "users_left": value}
                for step, value in enumerate(values.tolist(), 1)
            ]
    by_point: list[Row] = []
    for point in sorted({round(each + offset, 6) for each in given for offset in offsets}):
        predicted = evolution.pupe(powers, shares, powers.new_tensor(noise_at(point)))
        missed = sum(_missed(link, point, index, seed) for index in range(frames)) / frames
        for curve, pupe in (("evolution", float(predicted)), ("simulation", missed)):
            by_point.append({"ebn0_db": point, "curve": curve, "pupe": pupe})
    title = f"{link.users} users, {frames} frames"
    return [
        Table(f"Interference left, in users: {title}", by_step, "step", ("users_left",), "curve"),
        Table(f"PUPE: {title}", by_point, "ebn0_db", ("pupe",), "curve", log_y=True),
    ]


def design_levels(loads: Sequence[int], levels: int, steps: int, trials: int) -> Table:
    """Learn each load's powers and shares by state evolution, from nearly equal powers.

    A row also has the Eb/N0 that the evolution predicts for the design, and for equal powers.
    """
    counts = sorted({require_int("loads", each, 1, MAX_USERS) for each in _listed(loads)})
    levels, steps = require_int("levels", levels, 1, MAX_LEVELS), require_int("steps", steps)
    trials = require_int("trials", trials, 1, _MAX_WORDS)
    rows: list[Row] = []
    for ((bits, generators), _), group in groupby(
        counts, lambda users: (code_for(users), prior_of(users, 2 ** code_for(users)[0]))
    ):
        users = list(group)  # these share their curves, so they are learned as one batch
        encoder = ODMAEncoder(BITS, USES, bits, generators, PowerLevels([0.0]))
        evolution = Evolution.of(encoder, users[0], trials)
        learned = _learned(evolution._replace(users=torch.tensor(users)[:, None]), levels, steps)
        for count, *found in zip(users, *learned, strict=True):
            powers, shares = _joined(*found)
            own, one = evolution._replace(users=count), torch.ones(1)
            noises = {"ebn0_db": (powers, shares), "equal_powers_ebn0_db": (one, one)}
            needed = {k: _ebn0_db(encoder, own.tolerated_noise(*v)) for k, v in noises.items()}
            for power, share in zip(powers.tolist(), shares.tolist(), strict=True):
                level = {"power_db": round(10 * math.log10(power), 2), "share": round(share, 3)}
                rows.append({"users": count, **level, **needed})
    return Table("Power levels", rows, "users", ("ebn0_db", "equal_powers_ebn0_db"))


def _learned(evolution: Evolution, levels: int, steps: int) -> tuple[Tensor, Tensor]:
    """Powers and shares, [loads, levels], by Adam on their logarithms."""
    logs = torch.zeros(2, len(torch.as_tensor(evolution.users)), levels)
    logs[0] = torch.linspace(-1, 1, levels) * NEARLY_EQUAL_DB * math.log(10) / 10
    optimizer = torch.optim.Adam([logs.requires_grad_()], betas=(0.8, 0.95), maximize=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        optimizer.zero_grad()
        with torch.enable_grad():
            evolution.tolerated_noise(*normalised(*logs.exp())).sum().backward()
        optimizer.step()
    return normalised(*logs.detach().exp())


def _joined(powers: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The levels by rising power, with those that nearly agree, or are nearly empty, as one."""
    kept = shares > 0.01
    powers, order = powers[kept].sort()
    shares = shares[kept][order]
    level = (10 * powers.log10().diff(prepend=powers[:1]) > NEARLY_EQUAL_DB).cumsum(0)
    return normalised(
        level.bincount(shares * powers) / level.bincount(shares), level.bincount(shares)
    )


def _ebn0_db(encoder: ODMAEncoder, noise: Tensor) -> float | None:
    n0 = 2 * float(noise) * encoder.symbol_energy
    return round(ebn0_db_from_noise(n0), 2) if n0 > 0 else None


def _missed(link: ODMALink, ebn0_db: float, index: int, seed: int) -> float:
    frames = link.simulate(ebn0_db, [index], seed, "analyse")
    decoded = link.receive(frames)
    found = (same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).any(1)
    sent = torch.ones_like(found) if frames.active is None else frames.active
    return float((sent & ~found).sum()) / link.users


def _listed(value: object) -> list[object]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    require(values, "an analysis of scheme=odma got an empty list")
    return values
