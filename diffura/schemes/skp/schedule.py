"""The depth, damping and accept rule that Algorithm 2 takes at each load unless they are set."""

from typing import Any, NamedTuple

#: Users a row of Y, at the highest load of Table I's first row.
CROWDED = 125 / 44
MANY_USERS, HIGH_LOAD = 126, 175


class Schedule(NamedTuple):
    """The settings whose defaults depend on the load."""

    steps: int  #: of BiG-AMP in a trial
    damping: Any  #: a number, or one for each step
    sightings: int  #: T_thr
    patience: int  #: T_max


SHORT = Schedule(steps=100, damping=0.3, sightings=4, patience=15)
LONG = SHORT._replace(steps=400)  #: from `MANY_USERS` on, and above `CROWDED`
#: From `HIGH_LOAD` users on: the best of experiment=skp_schedule.
SEARCHED = Schedule(steps=400, damping=0.3, sightings=2, patience=15)


def choose_schedule(users: int, segment_length: int, **keys: Any) -> tuple[Schedule, str]:
    """The schedule for a load, and the searched defaults that it took, such as "sightings:2@175".

    `keys` are fields of `Schedule`; those that are not None are kept. The text is part of the key
    of stored counts, and is empty if `SHORT` or `LONG` would have given the same schedule.
    """
    given = {key: value for key, value in keys.items() if value is not None}
    crowded = users >= MANY_USERS or users / segment_length > CROWDED
    usual = (LONG if crowded else SHORT)._replace(**given)
    if users < HIGH_LOAD:
        return usual, ""
    chosen = SEARCHED._replace(**given)
    pairs = zip(Schedule._fields, chosen, usual, strict=True)
    taken = ",".join(f"{key}:{new}" for key, new, old in pairs if new != old)
    return chosen, taken and f"{taken}@{HIGH_LOAD}"
