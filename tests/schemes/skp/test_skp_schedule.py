"""The defaults that depend on the load, and the keys of the counts that they give."""

import pytest

from diffura.configuration import Setup, build_link
from diffura.evaluation.figures import StoredFigure
from diffura.evaluation.store import key_of
from diffura.schemes.skp.schedule import SEARCHED
from diffura.tasks.identity import counts_identity, revision

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
SIGHTINGS, PATIENCE = "receiver.cancellation.sightings=4", "receiver.cancellation.patience=15"
PRINTED = ("receiver.amp.damping=0.3", SIGHTINGS, PATIENCE)


def built(users, *words):
    """The receiver's steps, damping, T_thr and T_max, and the key of its counts."""
    setup = Setup.from_words(["scheme=skp", *words])
    link = build_link(setup, users)
    own = link.receiver
    damping = round(own.amp.damping.value().flatten()[0].item(), 4)
    key = key_of(counts_identity(setup, link))
    return (own.amp.steps, damping, own.sightings, own.patience), key


@pytest.mark.parametrize(("users", "steps"), [(125, 100), (174, 400)])
def test_below_175_users_the_paper_s_rule_holds_under_one_key(users, steps):
    schedule, key = built(users)
    assert schedule == (steps, 0.3, 4, 15)
    assert built(users, *PRINTED) == (schedule, key)


def test_from_175_users_on_each_set_value_wins_and_has_its_own_key():
    default, key = built(175)
    assert default == SEARCHED
    printed, printed_key = built(175, "receiver.steps=400", *PRINTED)
    assert printed == (400, 0.3, 4, 15)
    one, one_key = built(175, SIGHTINGS)
    assert one == SEARCHED._replace(sightings=4)
    assert len({key, printed_key, one_key}) == 3
    assert key != built(174)[1]  # the key of this load under the earlier defaults


def test_the_learned_receiver_keeps_its_schedule_at_any_load():
    assert built(300, "receiver=learned") == built(50, "receiver=learned")


@pytest.mark.parametrize("experiment", ["skp_points", "skp_high_load"])
def test_the_stored_points_of_a_high_load_are_those_of_the_present_defaults(experiment):
    figure = StoredFigure.load(experiment)
    point = figure.points[-1]
    curve = Setup.from_words([f"experiment={experiment}"]).curves()[point["curve"]]
    assert point["users"] >= 175 and curve.choices["receiver"] == "paper"
    assert figure.links[point["link"]]["revision"] == revision(build_link(curve, point["users"]))
