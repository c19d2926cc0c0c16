"""The layer of a user's own config: a word for each value that it changes."""

import re
from collections.abc import Sequence

from diffura.configuration.composing import BUILT_IN, Configs, compose
from diffura.configuration.trees import leaves
from diffura.configuration.words import GROUPS, key_of, word_for


def own_words(configs: Configs, command: Sequence[str]) -> tuple[str, ...]:
    """What tells the config from ours, for the same groups, and the experiment that it picks.

    Hydra merges files without a trace of which one set a value, hence the comparison.
    """
    if configs.name == BUILT_IN.name:
        return ()
    own, choices = compose([word for word in command if key_of(word) in GROUPS], configs)
    groups = {group: f"{group}={option}" for group, option in choices.items() if option}
    usual = dict(leaves(compose([*groups.values()], configs.starting_from(BUILT_IN.name))[0]))
    changed = [
        word_for(key, value)
        for key, value in leaves(own)
        if (key not in usual or usual[key] != value)
        and key.partition(".")[0] != "curves"
        and key not in GROUPS
        and re.fullmatch(r"[\w.]+", key, re.ASCII)
        and not re.search(r"[{?]", repr(value))  # no interpolation, dict or missing value
    ]
    return (*changed, groups["experiment"]) if "experiment" in groups else (*changed,)
