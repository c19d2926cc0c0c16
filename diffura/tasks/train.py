"""`task=train`: learn a link's constants and the user's modules, into a weights file."""

from dataclasses import replace
from pathlib import Path

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.configuration.building import loaded_names
from diffura.configuration.parts import as_mapping
from diffura.errors import require
from diffura.evaluation.plots import draw
from diffura.evaluation.reporting import keep, say, show
from diffura.evaluation.store import key_of
from diffura.learning.checkpoints import LOG, WEIGHTS, Destination, best_row
from diffura.learning.components import has_own_rate
from diffura.learning.fitting import Resources, fit
from diffura.learning.module import TrainingModule
from diffura.learning.selection import own_parts, still_there, with_own_parts
from diffura.learning.settings import TrainSettings
from diffura.parameters.weights import TrainedFor
from diffura.schemes import Link
from diffura.tasks.identity import link_identity, revision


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
    del keys["words"], keys["adapt_words"], keys["site"]
    keys |= {"users": setup.user_counts("train.users"), "ebn0_db": setup.ebn0s_db("train.ebn0_db")}
    unknown = keys.keys() - TrainSettings.__annotations__.keys()
    require(not unknown, f"unknown key 'train.{min(unknown, default='')}'")
    rates = [
        key for key in ("learning_rate", "network_learning_rate") if setup.given(f"train.{key}")
    ]
    require(
        not (rates and has_own_rate(keys.get("optimizer"))),
        f"train.optimizer sets its own learning rate; leave out train.{min(rates, default='')}",
    )
    return TrainSettings(**keys | {"seed": setup.config.seed})


def settings_for(setup: Setup, link: Link) -> TrainSettings:
    """`train_settings`, with the defaults of a scheme fitted to the user's parts in its link."""
    settings = train_settings(setup)
    if not setup.given("train.parameters"):
        settings = replace(settings, parameters=with_own_parts(link, settings.parameters))
    if not setup.given("train.tied"):
        settings = replace(settings, tied=still_there(link, settings.tied))
    one_rate = setup.given("train.learning_rate") and settings.network_learning_rate is None
    if one_rate and own_parts(link):
        settings = replace(settings, network_learning_rate=settings.learning_rate)
    return settings


def trained_for(setup: Setup, users: list[int], ebn0s_db: list[float], how: Row) -> TrainedFor:
    """What a weights file records."""
    settings = setup.link_settings()
    choices = {group: setup.choices[group] for group in settings}
    return TrainedFor(choices, settings, users, ebn0s_db, how)


def train_into(setup: Setup, out: Path) -> list[Row] | None:
    """Train or resume in the folder `out`, and return the log as `fit` does."""
    require(not out.is_file(), f"out={out} is a file, not a folder")
    links = [build_link(setup, users) for users in train_settings(setup).users]
    settings, config = settings_for(setup, links[0]), setup.config
    module = TrainingModule(links, settings)
    record = trained_for(setup, settings.users, settings.ebn0_db, settings.recorded())
    identity = link_identity(setup) | settings.fixed()
    if config.loss is not None:
        identity["loss"] = setup.files.by_content(as_mapping(setup.plain("loss")))
    if own_parts(links[0]):  # the weights of an edited class would not fit it
        identity["revision"] = revision(links[0])
    names = loaded_names(setup, links[0])
    destination = Destination(out, names, record, key_of(identity))
    resources = Resources(
        config.device, config.backend, config.workers, config.batch_size, config.progress
    )
    return fit(module, destination, resources)
