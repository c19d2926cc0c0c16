"""The search for the hand-set receiver with the fewest errors, under a limit of time a frame."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, median

import optuna

from diffura import seeding
from diffura.evaluation.counting import Counts
from diffura.evaluation.intervals import paired_difference
from diffura.learning.space import Choice, Space

_FIRST_LOOK = 4  # a trial first runs one part in this many of the frames
_HOPELESS = 100.0  # worse than any error rate


@dataclass(frozen=True)
class Trial:
    """A choice, and how it did on the first frames of a stream."""

    choice: Choice
    errors: list[float]  #: of each frame, over its points; empty if the link cannot be built
    seconds: float  #: a frame
    note: str = ""  #: why it was not run on all frames

    @property
    def error(self) -> float:
        """The mean error."""
        return fmean(self.errors) if self.errors else math.inf

    def cost(self, limit: float | None) -> float:
        """The time, if it counts."""
        return 0.0 if limit is None else self.seconds

    def excess(self, limit: float | None) -> float:
        """By what share of the limit it is too slow."""
        return 0.0 if limit is None else max(0.0, self.seconds / limit - 1)


def seconds_a_frame(batches: Sequence[Counts]) -> float:
    """The mean time, without any batch that must have compiled or loaded a kernel."""
    usual = median(batch.seconds / len(batch.indices) for batch in batches)
    kept = [b for b in batches if b.seconds < 5 * usual * len(b.indices) + 0.05]
    return sum(batch.seconds for batch in kept) / sum(len(batch.indices) for batch in kept)


def ranked(trials: Sequence[Trial], limit: float | None) -> list[Trial]:
    """The trials that ran all frames in time, best first.

    Of equals, the faster comes first under a limit of time. With none, the earlier does.
    """
    finished = [trial for trial in trials if not trial.note and not trial.excess(limit)]
    return sorted(finished, key=lambda trial: (trial.error, trial.cost(limit)))


def race(
    choice: Choice,
    run: Callable[[range], tuple[list[float], float]],
    frames: int,
    best: Trial | None,
    limit: float | None,
) -> Trial:
    """Run the frames, but stop after the first few if the choice is too slow or clearly worse."""
    look = max(min(frames, 4), frames // _FIRST_LOOK)
    errors, seconds = run(range(look))
    if look == frames:
        return Trial(choice, errors, seconds)
    if Trial(choice, errors, seconds).excess(limit) > 0.25:
        return Trial(choice, errors, seconds, "too slow")
    if best is not None and paired_difference(errors, best.errors[:look]).low > 0:
        return Trial(choice, errors, seconds, "clearly worse")
    rest, later = run(range(look, frames))
    return Trial(choice, errors + rest, (look * seconds + len(rest) * later) / frames)


def propose(space: Space, trials: Sequence[Trial], limit: float | None, seed: int) -> Choice:
    """Optuna's next choice. It depends on the trials so far alone, so a search resumes exactly."""
    sampler = optuna.samplers.TPESampler(
        seed=seeding.derive_seed("tune", seed, len(trials)) % 2**32, multivariate=True
    )
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        study = optuna.create_study(sampler=sampler)
        best = next(iter(ranked(trials, limit)), None)
        for trial in trials:
            known = {k: v for k, v in trial.choice.items() if _holds(space.dimensions[k], v)}
            if known.keys() == space.dimensions.keys():
                value = _standing(trial, best, limit)
                study.add_trial(
                    optuna.create_trial(params=known, distributions=space.dimensions, value=value)
                )
        return dict(study.ask(space.dimensions).params)
    finally:
        optuna.logging.set_verbosity(verbosity)


def _holds(dimension: optuna.distributions.BaseDistribution, value: object) -> bool:
    if isinstance(dimension, optuna.distributions.CategoricalDistribution):
        return value in dimension.choices
    low, high = dimension.low, dimension.high  # type: ignore[attr-defined]
    return isinstance(value, int | float) and bool(low <= value <= high)


def _standing(trial: Trial, best: Trial | None, limit: float | None) -> float:
    """The error over the best trial's on the same frames. Those too slow rank behind the rest."""
    if not trial.errors:
        return 2 * _HOPELESS
    if excess := trial.excess(limit):
        return _HOPELESS + min(excess, _HOPELESS / 2)
    return trial.error - (fmean(best.errors[: len(trial.errors)]) if best else 0.0)
