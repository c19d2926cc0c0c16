"""`task=tune`: the hand-set receiver with the fewest errors, under a limit of time a frame."""

import json
import time
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from itertools import product
from statistics import fmean
from typing import Any

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.configuration.building import loaded_names
from diffura.configuration.composing import BUILT_IN, LINK_GROUPS
from diffura.configuration.trees import dotted_keys
from diffura.configuration.words import key_of as key_of_word
from diffura.errors import DiffuraError, require, require_choice, require_int, require_real
from diffura.evaluation.counting import Simulation
from diffura.evaluation.reporting import give_notices, keep, notice, say, show
from diffura.evaluation.store import key_of, whole_record, write_record
from diffura.evaluation.tables import write_csv
from diffura.evaluation.trainers import ProgressBar, trainer_options
from diffura.evaluation.workers import Workers, batched, one_thread
from diffura.learning.checkpoints import WEIGHTS, alone_in
from diffura.learning.space import Choice, build_space
from diffura.learning.tuning import Trial, propose, race, ranked, seconds_a_frame
from diffura.parameters.weights import Weights
from diffura.schemes import Link
from diffura.tasks.folders import RECORD, TRIALS, how_weights_were_made, require_own_weights
from diffura.tasks.identity import as_in_0_2_0, counts_identity
from diffura.tasks.train import trained_for

#: The `tune.*` keys that a resumed search must share with its start.
_FIXED = ("space", "frames", "metric", "seconds_a_frame", "as_fast_as")
_FINALISTS = 3  # the best trials were partly lucky, so they meet again on other frames


def tune(setup: Setup) -> None:
    """Search, and write the best settings as a weights file. The same `out` resumes."""
    options = setup.config.tune
    total = require_int("tune.trials", options.trials, 1, 10_000)
    if options.max_seconds is not None:
        require_real("tune.max_seconds", options.max_seconds, 0, open_=True)
    require(not setup.out.is_file(), f"out={setup.out} is a file, not a folder")
    trainer_options(setup.config.device)
    with Workers(setup.config.workers) as workers, one_thread():
        search = _Search(setup, workers)
        with (
            alone_in(setup.out, "tune"),
            ProgressBar("tuning", total, setup.config.progress) as bar,
        ):
            search.resume()
            give_notices()
            started, budget = time.monotonic(), options.max_seconds or float("inf")
            while len(search.trials) < total and time.monotonic() - started < budget:
                search.step()
                best = ranked(search.trials, search.limit)
                bar.show(len(search.trials), f"least error {best[0].error:.3g}" if best else "")
            rows = search.finish()
    title = (
        f"The start and the best of {len(search.trials)} trials, on {search.frames} other frames"
    )
    keep("tuned", Table(title, rows))
    keep("trials", Table("Trials", search.rows()), main=False)
    summary = ("trial", search.metric, "seconds_a_frame", "verdict")
    show(Table(title, [{key: row[key] for key in summary} for row in rows]))
    chosen = next(row for row in rows if row["verdict"] == "chosen")
    show(Table("Chosen", [{"name": k, "value": v} for k, v in chosen.items() if k not in summary]))
    say(f"\nTrials:   {setup.out / TRIALS}")
    say(f"Settings: {setup.out / WEIGHTS}")


def _with_receiver(setup: Setup, words: list[str]) -> Setup:
    """The setup's link and loads, with the receiver and weights that these overrides alone give.

    No key of the searched receiver reaches it, be it the command's, a config's or an experiment's.
    """
    own = [word for word in words if key_of_word(word).split(".")[0] in ("receiver", "weights")]
    setup = setup.with_words(*(word for word in words if word not in own))
    groups = [f"{group}={setup.choices[group]}" for group in ("scheme", "channel")]
    alone = Setup.from_words([*groups, *own], setup.configs.starting_from(BUILT_IN.name))
    config = deepcopy(setup.config)
    config.receiver = alone.config.receiver
    return replace(alone, config=config)


class _Search:
    """The trials in one folder."""

    def __init__(self, setup: Setup, workers: Workers) -> None:
        self.setup, self.workers, options = setup, workers, setup.config.tune
        self.frames = require_int("tune.frames", options.frames, 1, 10**6)
        self.metric = require_choice("tune.metric", options.metric, ("pupe", "total_error"))
        self.limit: float | None = options.seconds_a_frame
        if self.limit is not None:
            require_real("tune.seconds_a_frame", self.limit, 0, open_=True)
        listed, self.peer = setup.plain("tune.space"), setup.plain("tune.as_fast_as")
        require(isinstance(listed, dict), "tune.space must map keys or constants to their values")
        require(isinstance(self.peer, list | None), "tune.as_fast_as must be a list of overrides")
        require(
            self.limit is None or self.peer is None,
            "give tune.seconds_a_frame or tune.as_fast_as, not both",
        )
        link = build_link(setup, setup.user_counts()[0])
        self.space = build_space(listed, link, self._setting, str(setup.config.ablate.depth_key))
        self.identity = counts_identity(setup, link) | {
            "points": [setup.user_counts(), setup.ebn0s_db()],
            "search": {key: setup.plain(f"tune.{key}") for key in _FIXED},
            "seed": setup.config.seed,
            "backend": setup.config.backend,
        }
        self.keys = {key_of(self.identity), key_of(as_in_0_2_0(self.identity, setup, link))}
        self.trials: list[Trial] = []
        # Loads the kernels before the workers are forked, so that the first trial is timed fairly.
        Simulation(link, setup.ebn0s_db()[0], setup.config.seed, "tune").count([0])

    def _setting(self, key: str) -> Any:
        settings = {group: self.setup.plain(group) for group in LINK_GROUPS}
        if key in LINK_GROUPS or key not in dotted_keys(settings):
            raise KeyError(key)
        return self.setup.plain(key)

    def resume(self) -> None:
        """Take the trials and the limit of time that the folder holds."""
        out = self.setup.out
        other = f"{out} holds a search with other settings; choose another out"
        if (record := whole_record(out / RECORD)) is None:
            self._begin_anew(other)
            return
        require(key_of(record.get("identity", {})) in self.keys, other)
        try:
            self.limit = record["columns"]["seconds_a_frame"]
            self.trials = [Trial(**trial) for trial in record["columns"]["trials"]]
        except (KeyError, TypeError):
            self._begin_anew(other)

    def _begin_anew(self, other: str) -> None:
        """With no record to go by, a weights file stays unless it is of this very search."""
        out, key = self.setup.out, key_of(self.identity)
        if (how := how_weights_were_made(out)) is not None:
            # That of release 0.2.0 names no search, so the search's other files vouch for it.
            require(how.get("search", key) == key, other)
            ours = "search" in how or (out / TRIALS).exists() or (out / RECORD).exists()
            require(ours, f"{out / WEIGHTS} exists; choose another out")
        if (out / RECORD).exists():
            notice(f"{out / RECORD} is damaged, so the search begins anew")
        if self.peer is not None:
            self.limit = self._time_of_peer()

    def _time_of_peer(self) -> float:
        peer = _with_receiver(self.setup, [*map(str, self.peer)])
        links = [build_link(peer, users) for users in peer.user_counts()]
        return self._run(links, "tune", range(self.frames))[1]

    def _links(self, choice: Choice) -> tuple[Setup, list[Link], set[str]]:
        """The choice's setup, its link for each load, and the constants that it sets."""
        changed = {k: v for k, v in choice.items() if v != self.space.start[k]}
        setup = (
            self.setup.with_words(*words) if (words := self.space.words(changed)) else self.setup
        )
        links = [build_link(setup, users) for users in setup.user_counts()]
        names = [self.space.assign(link, choice) for link in links] if changed else [set()]
        return setup, links, names[0]

    def _run(self, links: Sequence[Link], stream: str, frames: range) -> tuple[list[float], float]:
        """Each frame's error and a frame's seconds, both averaged over the points."""
        config, errors, seconds = self.setup.config, [], []
        size = min(config.batch_size, max(1, len(frames) // max(4, 2 * self.workers.count)))
        for link, ebn0_db in product(links, self.setup.ebn0s_db()):
            simulation = Simulation(
                link.to(config.device), ebn0_db, config.seed, stream, config.backend
            )
            counts = [job() for job in self.workers.schedule(simulation, batched(frames, size))]
            errors.append([n / link.users for each in counts for n in each.metrics[self.metric][0]])
            seconds.append(seconds_a_frame(counts))
        return [fmean(frame) for frame in zip(*errors, strict=True)], fmean(seconds)

    def step(self) -> None:
        """Run one more trial, and store it. The first is the configuration as it stands."""
        choice = self.space.start
        if self.trials:
            choice = propose(self.space, self.trials, self.limit, self.setup.config.seed)
        best = next(iter(ranked(self.trials, self.limit)), None)
        try:
            links = self._links(choice)[1]
        except DiffuraError as error:
            trial = Trial(choice, [], 0.0, str(error))
        else:
            trial = race(choice, partial(self._run, links, "tune"), self.frames, best, self.limit)
        self.trials.append(trial)
        state: Any = {"seconds_a_frame": self.limit, "trials": [*map(asdict, self.trials)]}
        write_record(self.setup.out / RECORD, self.identity, state)
        write_csv(self.setup.out / TRIALS, self.rows())

    def rows(self) -> list[Row]:
        """A row for each trial."""
        return [
            self._row(number, trial) | {"frames": len(trial.errors), "note": trial.note}
            for number, trial in enumerate(self.trials)
        ]

    def _row(self, number: int, trial: Trial) -> Row:
        error = trial.error if trial.errors else None
        return {
            "trial": number,
            self.metric: error,
            "seconds_a_frame": trial.seconds,
        } | trial.choice

    def finish(self) -> list[Row]:
        """Run the start and the best trials on validation frames, and save the winner."""
        write_csv(self.setup.out / TRIALS, self.rows())
        if self.trials[1:] and not any(trial.errors for trial in self.trials[1:]):
            notice(
                "no trial but the start could be built, so nothing was tuned; check tune.space: "
                f"{self.trials[-1].note}"
            )
        finalists = ranked(self.trials, self.limit)[:_FINALISTS]
        require(
            finalists,
            f"none of the {len(self.trials)} trials took at most {self.limit or 0:.3g} s a frame; "
            "raise tune.trials or the limit, or let tune.space reach a cheaper receiver",
        )
        again = {}
        for number in sorted({0, *map(self.trials.index, finalists)}):
            choice = self.trials[number].choice
            scored = self._run(self._links(choice)[1], "validate", range(self.frames))
            again[number] = Trial(choice, *scored)
        in_time = [number for number in again if not self.trials[number].excess(self.limit)]
        winner = min(in_time, key=lambda n: (again[n].error, self.trials[n].cost(self.limit)))
        self._save(again[winner].choice)
        verdicts = dict.fromkeys(in_time, "") | {winner: "chosen"}
        return [
            self._row(n, t) | {"verdict": verdicts.get(n, "too slow")} for n, t in again.items()
        ]

    def _save(self, choice: Choice) -> None:
        setup, links, names = self._links(choice)
        names |= {*loaded_names(setup, links[0])}
        how: Row = {"tuned": json.dumps(choice), "trials": len(self.trials), "frames": self.frames}
        how |= {"seed": setup.config.seed, "search": key_of(self.identity)}
        require_own_weights(self.setup.out, "tune")  # a training run may have begun meanwhile
        record = trained_for(setup, setup.user_counts(), setup.ebn0s_db(), how)
        Weights.of(links[0], sorted(names), record).save(self.setup.out / WEIGHTS)
