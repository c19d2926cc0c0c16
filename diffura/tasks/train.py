"""`task=train`: learn a link's constants, and write them as a weights file."""

from dataclasses import asdict
from pathlib import Path

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.errors import require
from diffura.evaluation.plots import draw
from diffura.evaluation.reporting import keep, say, show
from diffura.evaluation.store import key_of
from diffura.learning.checkpoints import LOG, WEIGHTS, Destination, best_row
from diffura.learning.fitting import Resources, fit
from diffura.learning.module import TrainingModule
from diffura.learning.settings import TrainSettings
from diffura.parameters.weights import TrainedFor
from diffura.tasks.identity import link_identity

#: The settings that may differ between a run and its resumption.
_RESUMABLE = ("steps", "max_seconds", "save_seconds", "validate_every")


def train(setup: Setup) -> None:
    """Train under `train.words`. The same command with the same `out` resumes."""
    setup = setup.for_training()
    history = train_into(setup, setup.out)
    if history is None:
        return
    keep("log", Table("", history))
    best, last = best_row(history), history[-1]
    rows: list[Row] = [
        {key: row[key] for key in ("step", "loss", "pupe", "total_error")}
        | {"": "best" * (row is best)}
        for row in history
        if "total_error" in row
    ]
    frames = setup.config.train.validation_frames
    show(Table(f"Hard decisions on {frames} validation frames a point", rows))
    panels = [
        Table("Training", history, "step", ("loss",)),
        Table("Validation", rows, "step", ("total_error",)),
    ]
    say(f"\nSkipped {last['skipped_steps']} of {last['step']} steps as not finite.")
    if best["step"] == 0 and setup.config.train.keep == "best":
        say("No step beat the starting values, so the weights file holds those.")
    say(f"Log:     {setup.out / LOG}")
    say(f"Plot:    {draw(setup.out / 'training', panels)}")
    say(f"Weights: {setup.out / WEIGHTS}")


def train_settings(setup: Setup) -> TrainSettings:
    """The checked `train.*` keys."""
    keys = setup.plain("train")
    del keys["words"], keys["adapt_words"]
    keys |= {"users": setup.user_counts("train.users"), "ebn0_db": setup.ebn0s_db("train.ebn0_db")}
    unknown = keys.keys() - TrainSettings.__annotations__.keys()
    require(not unknown, f"unknown key 'train.{min(unknown, default='')}'")
    return TrainSettings(**keys | {"seed": setup.config.seed})


def trained_for(setup: Setup, users: list[int], ebn0s_db: list[float], how: Row) -> TrainedFor:
    """What a weights file records."""
    settings = setup.link_settings()
    choices = {group: setup.choices[group] for group in settings}
    return TrainedFor(choices, settings, users, ebn0s_db, how)


def train_into(setup: Setup, out: Path) -> list[Row] | None:
    """Train or resume in the folder `out`, and return the log as `fit` does."""
    settings, config = train_settings(setup), setup.config
    require(not out.is_file(), f"out={out} is a file, not a folder")
    module = TrainingModule([build_link(setup, users) for users in settings.users], settings)
    fixed = {key: value for key, value in asdict(settings).items() if key not in _RESUMABLE}
    record = trained_for(setup, settings.users, settings.ebn0_db, asdict(settings))
    names = sorted({*module.trained, *(setup.weights.values if setup.weights else ())})
    destination = Destination(out, names, record, key_of(link_identity(setup) | fixed))
    resources = Resources(
        config.device, config.backend, config.workers, config.batch_size, config.progress
    )
    return fit(module, destination, resources)
