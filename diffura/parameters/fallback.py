"""Trained constants give way to the hand-set ones, outside the range in which they help."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

from diffura.conventions import ebn0_db_from_noise
from diffura.errors import DiffuraWarning
from diffura.parameters.bounded import Learnable

_ROUNDING_DB = 1e-4  # of an n0 in single precision


class Range(NamedTuple):
    """Some user counts and Eb/N0 values, with both ends included."""

    least_users: float
    most_users: float
    least_ebn0_db: float
    most_ebn0_db: float

    def holds(self, users: int, ebn0_db: float) -> bool:
        """Whether this point lies inside."""
        low, high = self.least_ebn0_db - _ROUNDING_DB, self.most_ebn0_db + _ROUNDING_DB
        return self.least_users <= users <= self.most_users and low <= ebn0_db <= high

    def __str__(self) -> str:
        return "{:g} to {:g} users at {:g} to {:g} dB".format(*self)


@dataclass(eq=False)
class Fallback:
    """The hand-set values of a receiver's loaded constants, and where it decodes with them.

    It changes values alone, and only for the length of a call. So the user's parts and hooks run
    as ever, and a gradient or a `state_dict` sees the loaded values.
    """

    name: str  #: of the weights, for the warning
    ranges: list[Range]  #: where the weights stay in use
    users: int
    constants: Mapping[Learnable, tuple[Tensor, Tensor]]  #: each one's hand-set and loaded `raw`
    settings: Mapping[str, tuple[object, object]]  #: the same of some attributes of the receiver
    announced: bool = False

    def applies(self, n0: float) -> bool:
        """Whether the point is outside the ranges, and nobody has changed a loaded constant."""
        if any(each.holds(self.users, ebn0_db_from_noise(n0)) for each in self.ranges):
            return False
        return bool(self.constants) and all(
            part.raw.detach().cpu().to(loaded).equal(loaded)
            for part, (_, loaded) in self.constants.items()
        )

    def announce(self, n0: float, applies: bool = False) -> None:
        """Warn, the first time that it applies. Asking that waits for a GPU, so it may be told."""
        if not self.announced and (applies or self.applies(n0)):
            self.announced = True
            known = f"known to help for {' and '.join(map(str, self.ranges))}, so elsewhere"
            where = known if self.ranges else "not known to help on this channel, so"
            message = (
                f"{self.name} are {where} the receiver takes its hand-set values; "
                "receiver.fall_back=false keeps the weights"
            )
            warnings.warn(message, DiffuraWarning, stacklevel=1)

    @contextmanager
    def at(self, receiver: nn.Module, n0: float) -> Iterator[None]:
        """Give the receiver the values that suit this noise variance."""
        if not self.applies(n0):
            yield
            return
        self.announce(n0, applies=True)
        own, held = vars(receiver), {part: part.raw.data for part in self.constants}
        brought = {key: own[key] for key, (_, then) in self.settings.items() if own[key] == then}
        try:
            own |= {key: self.settings[key][0] for key in brought}
            for part, loaded in held.items():  # by `data`, which leaves a pending gradient valid
                part.raw.data = self.constants[part][0].to(loaded, copy=True)
            yield
        finally:
            own |= brought
            for part, loaded in held.items():
                part.raw.data = loaded


def fallback_of(receiver: nn.Module) -> Fallback | None:
    """What `set_fallback` gave the receiver."""
    return vars(receiver).get("_fallback")


def set_fallback(receiver: nn.Module, fallback: Fallback | None) -> None:
    """With None, the receiver decodes with the values that it holds at every point."""
    vars(receiver)["_fallback"] = fallback
