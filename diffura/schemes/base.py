"""The two ends of a link. The base classes check the input, and a scheme fills in the rest."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from diffura.errors import DiffuraError, require, require_int, require_real
from diffura.inference.parts import PARTS, Candidates, checked_margins, cleaned
from diffura.kernels import flush_denormals
from diffura.parameters.fallback import fallback_of
from diffura.parameters.state import evaluating

#: The noise variances that a receiver takes: Eb/N0 from -100 dB to 100 dB.
N0_RANGE = (1e-10, 1e10)
#: The largest sample that a receiver takes; squares of larger ones overflow single precision.
MAX_SAMPLE = 1e9
_NESTED = ("denoiser", "gain_prior")  # the parts that may lie deeper in a receiver


@dataclass(frozen=True)
class Decoded:
    """A receiver's unordered list of messages for each frame."""

    bits: Tensor  #: int64 [frames, list, message_bits] of 0/1
    valid: Tensor  #: bool [frames, list]: which entries hold a message
    gains: Tensor | None = None  #: complex [frames, list, antennas], if channels are estimated
    senders: Tensor | None = None  #: int64 [frames, list], if the scheme names its users
    #: [frames, list]; larger is likelier, on one scale for all frames. An entry that is not valid
    #: has -inf, or a finite score if it holds a message that fell short of the accept test.
    scores: Tensor | None = field(default=None, kw_only=True)


def stack_lists(lists: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Pad one [entries, ...] tensor a frame to [frames, list, ...]; also return `valid`."""
    padded = pad_sequence(list(lists), batch_first=True)
    lengths = torch.tensor([len(entries) for entries in lists], device=padded.device)
    return padded, torch.arange(padded.shape[1], device=padded.device) < lengths[:, None]


class Encoder(nn.Module):
    """Maps messages to codewords whose mean energy is `message_bits`."""

    def __init__(self, message_bits: int, channel_uses: int) -> None:
        super().__init__()
        self.message_bits = message_bits
        self.channel_uses = channel_uses

    def forward(self, bits: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """[frames, users, message_bits] of 0/1 -> complex [frames, users, channel_uses].

        Further arguments go to `encode`, such as the senders of a sourced scheme.
        """
        bits = torch.as_tensor(bits, device=bits.device if isinstance(bits, Tensor) else "cpu")
        require(
            bits.ndim == 3 and bits.shape[-1] == self.message_bits,
            f"bits must have shape [frames, users, {self.message_bits}], not {list(bits.shape)}",
        )
        require(((bits == 0) | (bits == 1)).all(), "bits must hold only 0 and 1")
        return self.encode(bits.long(), *args, **kwargs)

    def encode(self, bits: Tensor) -> Tensor:
        """`forward` on checked int64 bits."""
        raise NotImplementedError


class Receiver(nn.Module):
    """Finds the messages in y, from y, n0 and its configuration alone.

    `forward` decides hard, and needs no gradient, so kernels may stand in. A learnable receiver
    also has `unroll(y, n0)`: the same steps with their soft values, differentiable.

    A module of your own replaces one of its `parts` when you assign it, as in
    `receiver.denoiser = Net()`.
    """

    front_end: nn.Module | None
    #: How many `statistics` of each candidate a user's accept test gets; None if it takes no test.
    accept_statistics: int | None = None
    #: Attributes named as their keys, which return to their defaults where weights are set aside.
    settings_that_fall_back: tuple[str, ...] = ()

    def __init__(self, channel_uses: int, antennas: int) -> None:
        super().__init__()
        self.channel_uses = channel_uses
        self.antennas = require_int("channel.antennas", antennas)
        self.front_end = None  #: if set, `checked` applies it
        super().__setattr__("accept_test", None)  # type: ignore[arg-type]

    @property
    def parts(self) -> dict[str, str]:
        """Each part that this receiver lets you replace -> the attribute path of its module."""
        own = [name for name in PARTS if name in self._modules or name == "front_end"]
        own += ["accept_test"] * (self.accept_statistics is not None)
        return {name: name for name in own}

    def part_paths(self) -> dict[str, str]:
        """`parts`, with the path that a part's weights are stored under, if that is another."""
        held = {module: path for path, module in self.named_modules()}
        nested = {part: held.get(getattr(self, part)) for part in self.parts.keys() & _NESTED}
        return self.parts | {part: path for part, path in nested.items() if path}

    def plug(self, part: str, module: nn.Module | None) -> None:
        """Put a module in the place of one of `parts`. Assigning to the part's name calls this."""
        parts = self.parts
        require(
            part in parts,
            f"{type(self).__name__} has no {part} with these settings; "
            f"its parts are {', '.join(parts)}",
        )
        require(
            module is None or isinstance(module, nn.Module),
            f"receiver.{part} must be an instance of torch.nn.Module, not {module!r}",
        )
        if module is not None:
            module.train(self.training)
        owner, _, name = parts[part].rpartition(".")
        if owner:
            setattr(self.get_submodule(owner), name, module)
        else:
            super().__setattr__(name, module)  # type: ignore[arg-type]

    def __setattr__(self, name: str, value: Any) -> None:
        # A receiver of the user's own may hold a module under such a name for itself.
        ours = type(self).__module__.startswith("diffura.")
        if name in PARTS and ((ours and value is not None) or self._path_of(name) != name):
            self.plug(name, value)
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name in _NESTED and (path := self._path_of(name)) != name:
            return attrgetter(path)(self)
        return super().__getattr__(name)

    def _path_of(self, part: str) -> str:
        try:
            return self.parts.get(part, part)
        except AttributeError:  # the receiver is still being built
            return part

    def accepted(self, own: Tensor, candidates: Callable[[], Candidates]) -> Tensor:
        """Which candidates pass: the receiver's `own` decisions, or those of a user's accept test.

        `candidates` is called only if there is such a test.
        """
        if (test := self.accept_test) is None:
            return own
        offered = candidates().tamed()
        return offered.valid & (checked_margins(test, offered) > 0)

    def forward(self, y: Tensor, n0: float | Tensor, *args: Any, **kwargs: Any) -> Decoded:
        """Decode y, complex [frames, channel_uses, antennas], with noise variance n0 a sample.

        Further arguments go to `decode`, such as a feedback callback.
        """
        fallback = fallback_of(self)
        values = fallback.at(self, _noise_variance(n0)) if fallback else nullcontext()
        with torch.no_grad(), flush_denormals(), evaluating(self), values:
            return _scored(self.decode(*self.checked(y, n0), *args, **kwargs))

    def checked(self, y: Tensor, n0: float | Tensor) -> tuple[Tensor, float]:
        """Refuse bad input, and apply the front end. y comes in the module's precision."""
        y = torch.as_tensor(y, device=y.device if isinstance(y, Tensor) else "cpu")
        require(
            y.ndim == 3 and y.shape[1:] == (self.channel_uses, self.antennas) and len(y) > 0,
            f"y must have shape [frames, {self.channel_uses}, {self.antennas}] "
            f"(frames, channel uses, antennas), not {list(y.shape)}",
        )
        require(y.is_complex(), f"y must be complex, not {y.dtype}")
        if not y.abs().max() <= MAX_SAMPLE:
            require(y.isfinite().all(), "y holds NaN or infinite samples")
            raise DiffuraError(f"y holds samples above {MAX_SAMPLE:g}; rescale it")
        held = chain(self.parameters(), self.buffers())
        double = next((t.dtype == torch.float64 for t in held if t.is_floating_point()), False)
        y = y.to(torch.complex128 if double else torch.complex64).resolve_conj().contiguous()
        n0 = _noise_variance(n0)
        return (y, n0) if self.front_end is None else cleaned(self.front_end, y, n0, N0_RANGE)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """`forward` on checked input. A frame's list must not depend on the rest of the batch."""
        raise NotImplementedError


def _noise_variance(n0: float | Tensor) -> float:
    if isinstance(n0, Tensor):
        require(n0.numel() == 1, f"n0 must be one number, not of shape {list(n0.shape)}")
        n0 = n0.item()
    return require_real("n0", n0, *N0_RANGE)


def _scored(decoded: Decoded) -> Decoded:
    """A receiver that gives no scores holds all its messages equally likely."""
    if getattr(decoded, "scores", 0) is not None:
        return decoded
    return replace(decoded, scores=decoded.valid.float().log())
