"""`task=ablate`: what learning adds over hand-set constants, on the same unseen frames."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.configuration.building import loaded_names
from diffura.errors import require, require_int
from diffura.evaluation.intervals import Estimate, paired_difference
from diffura.evaluation.loop import Budget
from diffura.evaluation.reporting import say
from diffura.evaluation.results import report
from diffura.evaluation.tally import estimate_columns
from diffura.evaluation.workers import Workers
from diffura.learning.checkpoints import WEIGHTS, best_row
from diffura.learning.grid import coordinate_search
from diffura.learning.locking import alone_in
from diffura.learning.selection import own_names, select, select_trained, short_names, still_there
from diffura.parameters import Learnable
from diffura.parameters.weights import Weights
from diffura.schemes import Link
from diffura.tasks.points import Point, storing
from diffura.tasks.train import settings_for, train_into, train_settings, trained_for

HAND_SET, GRID, LEARNED = "hand-set", "best of the grid", "all learned"
_UNMOVED = "validation kept the starting values"
_MOST_VALUES_SHOWN = 2000  # of one constant; a trained dictionary is no curve


def ablate(setup: Setup) -> None:
    """Compare the hand-set values, the best of a grid, each group learned alone, and all learned.

    With `weights=` or a pretrained receiver, those weights are "all learned".
    """
    setup = setup.for_training()
    config, settings = setup.config, train_settings(setup)
    require(settings.devices * settings.nodes == 1, "task=ablate trains on one device")
    require(
        config.max_errors is None and config.max_seconds is None and config.shard is None,
        "task=ablate runs every receiver on the same frames; leave out max_errors, max_seconds "
        "and shard",
    )
    depths, depth_key = setup.plain("ablate.depths"), str(config.ablate.depth_key)
    require(isinstance(depths, list), f"ablate.depths must be a list, not {depths!r}")
    deeper = {depth: setup.with_words(f"{depth_key}={depth}") for depth in depths}
    with storing(setup) as workers, alone_in(setup.out, "ablate"):
        study = _Study(setup, workers, setup.out)
        groups = study.groups()
        variants = study.baselines()
        for label, names in groups.items():
            variants[f"{label} learned"] = study.learn(label, names)
        variants[LEARNED] = setup.weights or study.learn("all", study.parameters)
        scores = study.compare(variants)
        by_depth = []
        for depth, at_depth in deeper.items():
            own_depth = depth == setup.plain(depth_key)
            found = scores if own_depth else _depth_scores(at_depth, workers, depth)
            by_depth += _depth_rows(depth, found, scores[LEARNED])
    title = f"The same {config.frames} unseen frames for each variant"
    report(
        setup.out / "ablation", [Table(title, _rows(scores), "variant", ("total_error",), "point")]
    )
    report(setup.out / "values", study.value_tables(variants), printed=False, main=False)
    if by_depth:
        title = "Error against unroll depth"
        table = Table(title, by_depth, "depth", ("total_error",), "curve", True)
        report(setup.out / "depth", [table], main=False)
    say(f"\nBest of the grid: {json.dumps(study.best) if study.best else 'the hand-set values'}")


@dataclass(frozen=True)
class _Score:
    """One variant at one point."""

    point: str
    columns: Row
    pupe: list[float]  #: of each frame
    total_error: list[float]
    note: str

    def minus(self, other: "_Score", name: str) -> Row:
        """The paired differences in total error, as the column `name`, and in PUPE."""
        errors = paired_difference(self.total_error, other.total_error)
        misses = paired_difference(self.pupe, other.pupe)
        return estimate_columns(name, errors) | estimate_columns(f"pupe_{name}", misses)


class _Study:
    """The variants of one configuration."""

    def __init__(self, setup: Setup, workers: Workers, folder: Path, suffix: str = "") -> None:
        self.setup, self.workers = replace(setup, weights=None), workers
        self.folder, self.suffix = folder, suffix
        self.link = build_link(self.setup, setup.user_counts()[0])
        self.parameters = settings_for(setup, self.link).parameters
        self.trained = select_trained(self.link, self.parameters, "train.parameters")
        self.budget = Budget(setup.config.frames)
        self.best: dict[str, Any] = {}
        self._unmoved: set[str] = set()  # the digests of the weights that are still their start

    def groups(self) -> dict[str, list[str]]:
        """Label -> the names to learn alone. A group of all would repeat "all learned"."""
        listed, short = self.setup.plain("ablate.groups"), short_names(self.link)
        if listed is None:
            return {}
        require(isinstance(listed, dict), "ablate.groups must map labels to lists of names")
        own = own_names(self.link)
        inside = {name for names in own.values() for name in names}
        listed = listed or {short[name]: [name] for name in self.trained if name not in inside}
        if not self.setup.layers.gives("ablate.groups"):
            listed = {k: still_there(self.link, names) for k, names in listed.items() if names}
        if not (self.setup.layers.gives("ablate.groups") and self.setup.plain("ablate.groups")):
            listed |= own  # each of the user's modules is one group
        groups = {
            str(label): [
                n for n in select_trained(self.link, names, "ablate.groups") if n in self.trained
            ]
            for label, names in listed.items()
            if names
        }
        return {
            label: names for label, names in groups.items() if 0 < len(names) < len(self.trained)
        }

    def baselines(self) -> dict[str, Weights | None]:
        """The hand-set values, and the best constants on the tuning frames."""
        grid = self.setup.plain("ablate.grid")
        require(isinstance(grid, dict), "ablate.grid must map names to lists of values")
        grid = {
            name: values
            for name, values in grid.items()
            if values
            and (self.setup.layers.gives(f"ablate.grid.{name}") or still_there(self.link, [name]))
            and select(self.link, name, "ablate.grid").keys() & self.trained.keys()
        }
        for name, values in grid.items():
            require(isinstance(values, list), f"ablate.grid.{name} must be a list of values")
            for value in values:
                self._constants({name: value})
        frames = require_int("ablate.tuning_frames", self.setup.config.ablate.tuning_frames)

        def score(choice: dict[str, Any]) -> float:
            points = self._points(f"tuning {json.dumps(choice)}", self._constants(choice), "tune")
            tallies = [p.run(self.workers, Budget(frames), self.folder / "tuning") for p in points]
            return fmean(tally["total_error"].value for tally in tallies)

        self.best = coordinate_search(grid, score)
        return {HAND_SET: None, GRID: self._constants(self.best)}

    def _constants(self, choice: dict[str, Any]) -> Weights | None:
        if not choice:
            return None
        setup, names = self.setup, []
        link = build_link(setup, self.link.users)
        for pattern, value in choice.items():
            for name, part in select(link, pattern, "ablate.grid").items():
                part.assign(value, f"{value!r} in ablate.grid.{pattern}")
                names.append(name)
        how: Row = {"grid": json.dumps(choice)}
        record = trained_for(setup, setup.user_counts(), setup.ebn0s_db(), how)
        return Weights.of(link, names, record)

    def learn(self, label: str, names: str | list[str]) -> Weights:
        """Train these constants from the hand-set values."""
        chosen = self.setup.with_words(f"train.parameters={json.dumps(names)}")
        folder = self.folder / "learned" / re.sub(r"\W+", "_", label)
        history = train_into(replace(chosen, weights=None), folder)
        weights = Weights.load(folder / WEIGHTS)
        if history and chosen.config.train.keep == "best" and best_row(history)["step"] == 0:
            self._unmoved.add(weights.digest())
        return weights

    def _note(self, label: str, weights: Weights | None) -> str:
        """Whether a learned variant is one in name alone, be it trained here or given."""
        if weights is None or label in (HAND_SET, GRID):
            return ""
        names = loaded_names(replace(self.setup, weights=weights), self.link)
        start = Weights.of(self.link, names, weights.trained_for)
        return _UNMOVED if weights.digest() in {start.digest(), *self._unmoved} else ""

    def _points(self, label: str, weights: Weights | None, stream: str) -> list[Point]:
        setup = replace(self.setup, weights=weights, label=label + self.suffix)
        links: list[Link] = [build_link(setup, users) for users in setup.user_counts()]
        return [Point(setup, link, level, stream) for link in links for level in setup.ebn0s_db()]

    def compare(self, variants: dict[str, Weights | None]) -> dict[str, list[_Score]]:
        """The scores of each variant."""
        if best := variants[GRID]:  # not before: training refuses a folder of another study
            best.save(self.folder / "grid.safetensors")
        return {label: self._scores(label, weights) for label, weights in variants.items()}

    def _scores(self, label: str, weights: Weights | None) -> list[_Score]:
        """The variant's errors on the evaluation frames of each point."""
        scores = []
        for point in self._points(label, weights, "evaluate"):
            point.run(self.workers, self.budget)
            tally, (misses, errors) = point.log().first(self.budget.frames, "pupe", "total_error")
            columns = estimate_columns("pupe", tally["pupe"])
            columns |= estimate_columns("total_error", tally["total_error"])
            columns["seconds_a_frame"] = tally.seconds / tally.frames
            where = f"{point.link.users} users, {point.ebn0_db:g} dB"
            scores.append(_Score(where, columns, misses, errors, self._note(label, weights)))
        return scores

    def value_tables(self, variants: dict[str, Weights | None]) -> list[Table]:
        """Each trained constant by step, hand-set, best of the grid and learned."""
        short, tables = short_names(self.link), []
        changed = {label: weights.values if weights else {} for label, weights in variants.items()}
        for name, part in self.trained.items():
            if isinstance(part, Learnable) and part.raw.numel() <= _MOST_VALUES_SHOWN:
                axis = "step" if part.per_step else "entry"
                rows: list[Row] = [
                    {"variant": label, axis: index, short[name]: value}
                    for label in (HAND_SET, GRID, LEARNED)
                    for index, value in enumerate(
                        changed[label].get(name, part.value()).flatten().tolist()
                    )
                ]
                tables.append(Table(short[name], rows, axis, (short[name],), "variant"))
        return tables


def _verdict(difference: Estimate) -> str:
    if difference.high < 0:
        return "better than the grid"
    return "worse than the grid" if difference.low > 0 else "no gain shown"


def _rows(scores: dict[str, list[_Score]]) -> list[Row]:
    rows = []
    for index, grid in enumerate(scores[GRID]):
        for label, own in scores.items():
            difference = paired_difference(own[index].total_error, grid.total_error)
            row: Row = {"variant": label, "point": grid.point, "frames": len(grid.pupe)}
            row |= own[index].columns | own[index].minus(grid, "minus_grid")
            verdict = "" if label == GRID else _verdict(difference)
            rows.append(row | {"verdict": verdict, "note": own[index].note})
    return rows


def _depth_scores(setup: Setup, workers: Workers, depth: int) -> dict[str, list[_Score]]:
    """Given weights have one depth, so only the baselines run at the others."""
    study = _Study(setup, workers, setup.out / f"depth_{depth}", f", depth {depth}")
    variants = study.baselines()
    if setup.weights is None:
        variants[LEARNED] = study.learn("all", study.parameters)
    return study.compare(variants)


def _depth_rows(depth: int, scores: dict[str, list[_Score]], learned: list[_Score]) -> list[Row]:
    rows = []
    for label in (HAND_SET, GRID, LEARNED):
        for score, reference in zip(scores.get(label, []), learned, strict=False):
            point = f", {score.point}" if len(learned) > 1 else ""
            row: Row = {"curve": label + point, "depth": depth, "frames": len(score.pupe)}
            row |= score.columns | score.minus(reference, "minus_learned")
            rows.append(row | {"note": score.note})
    return rows
