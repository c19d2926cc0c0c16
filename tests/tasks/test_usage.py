"""No task ignores a word."""

import pickle
import sys
import warnings

import pytest
from aloha import AlohaLink

from diffura import DiffuraError, run
from diffura.analysis import Table
from diffura.configuration import Setup
from diffura.errors import DiffuraWarning
from diffura.evaluation.reporting import reporting
from diffura.tasks.usage import check_task

pytestmark = pytest.mark.usefixtures("no_plots")


def warned(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return "\n".join(str(each.message) for each in caught if each.category is DiffuraWarning)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("task=evaluate frames=3 workers=2 plot.x=users +n=3 users=${n}", ""),
        ("task=evaluate train.steps=3 input=a +sed=1", "use train.steps=3, input='a', +sed=1"),
        ("task=evaluate task.replay=0 frames=3 workers=1", "use frames=3"),
        ("task=evaluate +curves.a=['workers=2','frames=3']", "use workers=2 of curve 'a'"),
        ("+curves.a=['channel.antennas=2'] channel.antennas=1", "but they keep their labels"),
        ("task=required_ebn0 plot.references=false plot.x=users", "use plot.x=users"),
        ("task=train users=3 backend=torch", ""),
        ("task=train train.users=4 users=3", "use users=3 (it reads train.users)"),
        ("task=train max_seconds=5", "use max_seconds=5 (it reads train.max_seconds)"),
        ("task=train train.devices=2 workers=2 +curves.a=['seed=1']", "=2, +curves.a=['seed=1']"),
        ("task=ablate train.steps=2 ablate.groups=null plot.y=[pupe]", "use plot.y=[pupe]"),
        (
            "task=transmit users=2 receiver.collided=2 ebn0_db=3",
            "use receiver.collided=2, ebn0_db=3",
        ),
        (
            "task=decode receiver.collided=2 progress=false workers=2 seed=1",
            "use workers=2, seed=1",
        ),
        ("task=transmit channel=awgn scheme.slot_bits=3", ""),
        ("task=plot users=3", "use scheme=aloha, users=3"),
        ("task._target_=my.task +mine.depth=2 frames=3 train.steps=3", "use train.steps=3"),
    ],
)
def test_a_word_that_a_task_does_not_use_gets_one_line(aloha, words, message):
    def check():
        with reporting():
            check_task(Setup.from_words(["scheme=aloha", *words.split()], [aloha.config_dir]))

    said = warned(check)
    assert said.endswith(message) and "\n" not in said and bool(said) == bool(message)


def of_nothing(seed=0):
    return Table("", [{"value": seed}])


def of_the_encoder(link):
    return Table("", [{"value": link.channel_uses}])


def of_the_receiver(link):
    return Table("", [{"value": link.receiver.collided().item()}])


def of_a_copy(link):
    copy = pickle.loads(pickle.dumps(link))
    assert type(copy) is AlohaLink
    return of_the_receiver(copy)


def of_other_links(build):
    link = build("receiver.occupied=0.5", users=9)
    assert link.users == 9
    return of_the_receiver(link)


@pytest.fixture
def analyse(aloha, tmp_path, monkeypatch, read_rows):
    """Runs these analyses, and gives the value that the last found."""
    monkeypatch.setitem(sys.modules, "own_analyses", sys.modules[__name__])

    def analysed(names, *words):
        nodes = [f"+analyses.{name}._target_=own_analyses.{name}" for name in names.split()]
        aloha.run(tmp_path, "task=analyse", *nodes, *words)
        return read_rows(tmp_path / f"{names.split()[-1]}.csv")[0]["value"]

    return analysed


@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("of_nothing", "channel.antennas=2"),
        ("of_the_encoder", "receiver.collided=2"),
        ("of_other_links", "receiver.occupied=0.6"),
    ],
)
def test_an_analysis_that_would_be_misread_is_refused(analyse, tmp_path, name, word):
    with pytest.raises(DiffuraError, match=f"cannot use {word} here"):
        analyse(name, word)
    assert not list(tmp_path.glob("*.csv"))


@pytest.mark.parametrize("word", ["channel.antennas=8", "receiver=enhanced"])
def test_table_1_does_not_pretend_to_be_about_a_receiver_or_a_channel(tmp_path, word):
    with pytest.raises(DiffuraError, match=f"cannot use {word} here"):
        run("experiment=tanner_table1", word, f"out={tmp_path}")


@pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
@pytest.mark.parametrize("names", ["of_the_encoder of_the_receiver", "of_a_copy"])
def test_a_word_that_one_analysis_uses_is_honoured(analyse, tmp_path, names):
    assert analyse(names, "receiver.collided=2") == "2"
    assert len(list(tmp_path.glob("*.csv"))) == len(names.split())


def test_a_harmless_word_on_an_analysis_gets_a_warning(analyse):
    words = ("scheme.slot_bits=3", "receiver=paper", "users=3", "frames=2")
    said = warned(lambda: analyse("of_the_encoder", *words))
    assert said == "task=analyse does not use receiver=paper, users=3, frames=2"
    assert not warned(lambda: analyse("of_nothing", "seed=4", "+analyses.of_nothing.seed=${seed}"))
