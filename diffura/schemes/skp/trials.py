"""What the SKP receivers share: trials of the basic decoder from seeded random starts."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from diffura import seeding
from diffura.errors import require, require_int
from diffura.iteration.batches import in_batches
from diffura.parameters import Gate
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.skp.basic_decoder import BasicDecoder, BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.lists import Lists

MAX_USERS = 2000
Settings = TypeVar("Settings")


class Packets(NamedTuple):
    """The hard decisions of one trial."""

    bits: Tensor  #: int64 [..., terms, message_bits]
    checked: Tensor  #: bool [..., terms]: the CRC holds, and a message gives the pattern
    reliable: Gate  #: [..., terms]: the test against H_thr
    #: [..., terms]: the log of how many sightings each counts for, if they are weighted
    log_weight: Tensor | None = None


class Unrolled(NamedTuple):
    """One differentiable trial."""

    patterns: Tensor  #: complex [..., frames, terms, rows]: the estimate of A, at each stage
    symbols: Tensor  #: complex [..., frames, terms, length]: the estimate of X
    packets: Packets | None = None  #: if the receiver tests packets against H_thr


def settings_or_default(name: str, given: Settings | None, kind: type[Settings]) -> Settings:
    """A checked group of settings; None gives the defaults."""
    require(isinstance(given, kind | None), f"receiver.{name} is a group of keys, not {given!r}")
    return given or kind()


def decoded(lists: Lists) -> Decoded:
    """The lists, cut to the longest one."""
    longest, valid = int(lists.sizes.max()), lists.valid()
    bits, scores = lists.bits * valid[..., None], lists.scores.where(valid, -torch.inf)
    return Decoded(bits[:, :longest], valid[:, :longest], scores=scores[:, :longest])


class TrialReceiver(Receiver):
    """A receiver that runs trials of `amp`, on all frames of a batch together."""

    def __init__(
        self,
        encoder: SKPEncoder,
        users: int,
        antennas: int,
        steps: int,
        amp: BiGAMPSettings | None,
        seed: int,
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder = encoder
        self.users = require_int("users", users, 1, MAX_USERS)
        self.seed = require_int("receiver.seed", seed, 0)
        self.amp = BasicDecoder(encoder, steps, settings_or_default("amp", amp, BiGAMPSettings))

    @property
    def parts(self) -> dict[str, str]:
        """The denoiser is that of BiG-AMP's sparse factor A."""
        return super().parts | {"denoiser": "amp.denoiser"}

    @property
    def depends_on_state(self) -> bool:
        """Whether it has a learned function, and not just constants."""
        return self.amp.response is not None

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The list L(Y) of each frame."""
        return decoded(in_batches(lambda y: self._decode(*self.encoder.to_matrix(y, n0)), y))

    def _decode(self, y: Tensor, noise: float) -> Lists:
        """The lists for Y [frames, rows, length]; the kernels get one frame."""
        raise NotImplementedError

    def cancelled(self, y: Tensor, bits: Tensor, valid: Tensor) -> Tensor:
        """Y without the `valid` ones of the messages [frames, n, message_bits], as in (16)."""
        patterns, symbols = self.encoder.factors(bits)
        return y - (patterns * valid[..., None]).mT @ symbols

    def unroll(self, y: Tensor, n0: float) -> Unrolled:
        """The first trial on all frames at once, differentiable."""
        return self.first_trial(*self.encoder.to_matrix(*self.checked(y, n0)))

    def first_trial(self, y: Tensor, noise: float) -> Unrolled:
        """`unroll` on Y."""
        raise NotImplementedError

    def rehearse(
        self, y: Tensor, noise: float, source: torch.Generator, terms: int | None = None
    ) -> Unrolled:
        """The end of the first trial on Y as `_decode` takes it, or of a later one for `terms`."""
        raise NotImplementedError

    def _source(self) -> torch.Generator:
        """The generator of a batch's random starts."""
        return seeding.generator("skp trials", self.seed)
