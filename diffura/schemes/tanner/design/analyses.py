"""The paper's figures and tables that `task=analyse` makes."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from statistics import fmean
from typing import Any

import numpy as np
from scipy import stats

from diffura.analysis import DensityEvolution, Table, peeling_threshold, search_degrees
from diffura.analysis.margin import margin
from diffura.analysis.table import Row
from diffura.errors import require, require_int, require_real
from diffura.schemes.tanner.base import SlotReceiver
from diffura.schemes.tanner.enhanced.receiver import EnhancedReceiver
from diffura.schemes.tanner.genies import Genie, IdealPeeling, KnownChannels
from diffura.schemes.tanner.graph import TRAINABLE_DEGREES
from diffura.schemes.tanner.link import TannerLink
from diffura.schemes.tanner.paper.receiver import PeelingReceiver

ORDERS = (1, 2, 3)
#: Table II of the paper: the node fractions that it found for each decoder.
PUBLISHED_DEGREES = {
    1: {2: 0.4360, 3: 0.2032, 5: 0.3608},
    2: {2: 0.8244, 5: 0.1756},
    3: {2: 0.9091, 5: 0.0909},
}


def thresholds(link: TannerLink) -> Table:
    """Table I, in users per slot, and the same for the link's own degree distribution."""
    own = link.encoder.graph.degrees.value().tolist()
    rows: list[Row] = []
    for order in ORDERS:
        regular = {d: peeling_threshold(d, order) for d in range(1, TRAINABLE_DEGREES + 1)}
        best = max(regular, key=regular.__getitem__)
        rows.append(
            {
                "decoder": order,
                "regular": regular[best],
                "regular_degree": best,
                "irregular": peeling_threshold(PUBLISHED_DEGREES[order], order),
                "this_graph": peeling_threshold(own, order),
            }
        )
    shares = ", ".join(f"{d}: {share:.4g}" for d, share in enumerate(own, 1) if share)
    return Table(f"Peeling thresholds; this graph has the degrees {{{shares}}}", rows)


def best_degrees(max_degree: int, generations: int, seed: int) -> Table:
    """Table II: the node fractions that differential evolution finds."""
    rows: list[Row] = []
    for order in ORDERS:
        found = search_degrees(order, max_degree, generations, seed)
        row: Row = {"decoder": order, "threshold": peeling_threshold(found, order)}
        rows.append(row | {f"degree_{d}": found.get(d, 0.0) for d in range(1, max_degree + 1)})
    return Table("Degree distributions from differential evolution", rows)


def evolution(link: TannerLink) -> Table:
    """Figs. 3 and 4: the edges left, at each decoder's threshold and just above it."""
    fractions = link.encoder.graph.degrees.value().detach()
    rows: list[Row] = []
    for order in ORDERS:
        threshold = peeling_threshold(fractions.tolist(), order)
        for load in (threshold, threshold + 0.01):
            left = DensityEvolution(order)(fractions, fractions.new_tensor(load)).tolist()
            curve = f"decoder {order}, r = {load:.2f}"
            rows += [{"curve": curve, "iteration": i, "edges_left": z} for i, z in enumerate(left)]
    name = "Share of the edges left"
    return Table("Density evolution", rows, "iteration", ("edges_left",), "curve", y_name=name)


def singletons(link: TannerLink, degrees: Sequence[int], users: Sequence[int]) -> Table:
    """Fig. 2: γ_k, the chance of a single-ton before the k-th message is decoded, from (22)."""
    slots = link.encoder.graph.slots
    rows: list[Row] = []
    for degree in _listed("analyses.singletons.degrees", degrees):
        share = require_int("each of analyses.singletons.degrees", degree, 1, slots) / slots
        for count in _listed("analyses.singletons.users", users):
            for k in range(1, require_int("each of analyses.singletons.users", count) + 1):
                single = (count - k + 1) * share * (1 - share) ** (count - k)
                curve = f"d = {degree}, K = {count}"
                rows.append({"curve": curve, "k": k, "gamma": 1 - (1 - single) ** slots})
    names: dict[str, Any] = {"x_name": "Message k to decode", "y_name": "Chance of a single-ton"}
    return Table(f"Single-tons in {slots} slots", rows, "k", ("gamma",), "curve", **names)


def detector(link: TannerLink, snr_db: Sequence[float]) -> Table:
    """Fig. 5: the zero-ton test against τ, by (57) and (58).

    (58) takes every sample of a single-ton to be independent. `false_alarm_faded` is the same
    probability for one Rayleigh channel that holds over the slot.
    """
    graph = link.encoder.graph
    freedom = 2 * graph.symbols * link.antennas
    taus = np.round(freedom * np.geomspace(0.5, 16, 51), 6)
    borders = np.geomspace(1e-6, 10 * link.antennas, 1000)  # of bins of |g|²
    chances = np.diff(stats.gamma.cdf(borders, link.antennas))
    energies = np.sqrt(borders[1:] * borders[:-1])
    rows: list[Row] = []
    for level in _listed("analyses.detector.snr_db", snr_db):
        snr = 10 ** (require_real("each of analyses.detector.snr_db", level, -30, 30) / 10)
        power = snr * graph.slots / graph.mean_degree  # P / σ²
        for tau in taus.tolist():
            faded = stats.ncx2.cdf(tau, freedom, 2 * graph.symbols * power * energies)
            empty, single = stats.norm(freedom, math.sqrt(2 * freedom)).cdf(
                [tau, tau / (1 + power)]
            )
            row: Row = {"snr": f"SNR {level:g} dB", "tau": tau, "detection": float(empty)}
            rows.append(row | {"false_alarm": float(single), "false_alarm_faded": chances @ faded})
    columns = ("detection", "false_alarm", "false_alarm_faded")
    names: dict[str, Any] = {
        "x_name": "Threshold τ",
        "y_name": "Chance that a slot is called empty",
    }
    return Table("The zero-ton detector", rows, "tau", columns, "snr", **names)


def throughput(
    link: TannerLink,
    users: int | Sequence[int],
    ebn0_db: float,
    frames: int,
    seed: int,
    batch_size: int = 10,
    build: Callable[..., TannerLink] | None = None,
    given: Callable[[str], bool] | None = None,
) -> list[Table]:
    """Figs. 11 and 12: right messages a slot in the four cases of Section V-C, a table a decoder.

    The blind case is the link's receiver, and the known channels go with its thresholds. A
    peeling receiver whose order was not `given` is run as decoders 1, 2 and 3. `build` makes
    the link for each; without it, `link` is copied.
    """
    graph, size = link.encoder.graph, require_int("batch_size", batch_size)
    counts = _listed("users", users if isinstance(users, list | tuple) else [users])
    indices = range(require_int("frames", frames))
    every = isinstance(link.receiver, PeelingReceiver) and not (given and given("receiver.order"))
    tables = []
    for order in ORDERS if every else [link.receiver.order]:
        rows: list[Row] = []
        for count in counts:
            load, fractions = require_int("users", count) / graph.slots, graph.degrees.value()
            left = DensityEvolution(order)(fractions, fractions.new_tensor(load))[-1].item()
            rows.append(_case_row("asymptotic", load, load * (1 - left), 0))
            own = (
                build(f"receiver.order={order}", users=count)
                if build
                else _resized(link, order, count)
            )
            right: dict[str, list[int]] = defaultdict(list)
            for start in indices[::size]:
                drawn = own.simulate(ebn0_db, indices[start : start + size], seed)
                for case, each in _cases(own).items():
                    right[case] += each.right_words(drawn, each.receive(drawn)).tolist()
            for case, messages in right.items():
                spread = margin(messages)
                rows.append(
                    _case_row(case, load, fmean(messages) / graph.slots, spread / graph.slots)
                )
        name = "Enhanced, order" if isinstance(link.receiver, EnhancedReceiver) else "Decoder"
        names: dict[str, Any] = {"x_name": "Users a slot", "y_name": "Right messages a slot"}
        tables.append(Table(f"{name} {order}", rows, "load", ("throughput",), "case", **names))
    return tables


def _resized(link: TannerLink, order: int, users: int) -> TannerLink:
    """The link with its receiver's constants, for another order and load."""
    receiver = copy(link.receiver)
    receiver.order, receiver.users = order, receiver.users and users
    return TannerLink(link.encoder, link.channel, receiver, users).to(link.device)


def _cases(link: TannerLink) -> dict[str, TannerLink]:
    """The genies that go with the link's receiver; unless it is one, itself, also with no cap."""
    own, sizes = link.receiver, (link.encoder.graph, link.antennas, link.users)
    cases: dict[str, SlotReceiver] = {
        "ideal peeling (genie)": IdealPeeling(*sizes, order=own.order)
    }
    if isinstance(own, PeelingReceiver):
        known = KnownChannels(*sizes, order=own.order, steps=own.steps, additions=own.additions)
        known.tests, known.statistics = own.tests, own.statistics
        known.front_end, known.accept_test = own.front_end, own.accept_test
        cases["known channels (genie)"] = known
    if not isinstance(own, Genie):
        cases["blind"] = own
        if isinstance(own, PeelingReceiver) and own.additions.cap_list:
            cases["uncapped blind"] = uncapped = copy(own)
            uncapped.users = None
    parts = link.encoder, link.channel
    return {case: TannerLink(*parts, each, link.users) for case, each in cases.items()}


def _case_row(case: str, load: float, mean: float, spread: float) -> Row:
    ends = {"throughput_low": max(mean - spread, 0), "throughput_high": min(mean + spread, load)}
    return {"case": case, "load": load, "throughput": mean, **ends}


def _listed(name: str, values: Sequence[Any]) -> list[Any]:
    require(isinstance(values, list | tuple) and values, f"{name} must be a list, not {values!r}")
    return list(values)
