"""The ODMA link, its training loss, and its assembly from the configuration."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffura import seeding
from diffura.channels import Channel
from diffura.codes.on_off import to_complex
from diffura.codes.soft_code import CodeFactory
from diffura.errors import require, require_int
from diffura.parameters import Learnable, gate_loss
from diffura.parameters.smoothing import smoothed
from diffura.schemes.link import MAX_USERS, Frames, Link
from diffura.schemes.metrics import same_messages
from diffura.schemes.odma.designs import choose_design
from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.schemes.odma.evolution import Evolution
from diffura.schemes.odma.powers import PowerLevels
from diffura.schemes.odma.receiver import ODMAReceiver

#: The price of a false message, where a missed one costs 1.
WRONG_ACCEPT = 0.1
#: Interference below this share of the noise does little harm.
HARMLESS = 0.05
#: The price of decoding each user once more, and the jitter of the constants that decide on that.
WORK_PRICE, JITTER = 0.017, 0.15


class ODMALink(Link):
    """On-off division multiple access on the Gaussian multiple-access channel."""

    encoder: ODMAEncoder
    receiver: ODMAReceiver

    def stock_signals(self, bits: Tensor, gains: Tensor, senders: Tensor | None) -> Tensor:
        """One scatter, which spares the users' separate codewords."""
        if (gains != 1).any():
            return super().stock_signals(bits, gains, senders)
        return to_complex(self.encoder.summed(bits))[..., None].expand(-1, -1, self.antennas)

    def loss(self, frames: Frames) -> Tensor:
        """A term for the power levels and two for the receiver, each if it is being trained."""
        trained = {parameter for parameter in self.parameters() if parameter.requires_grad}
        jittered = [part for part in self.receiver.step.choosing() if part.raw in trained]
        levels = trained.intersection(self.encoder.levels.parameters())
        terms = [self._timed_loss(frames, jittered)] if jittered else []
        if levels:
            terms.append(self._levels_loss())
        smooth = (self.receiver.step, self.receiver.threshold, self.encoder.code)
        others = {each for part in smooth for each in part.parameters() if each in trained}
        if others.difference(part.raw for part in jittered) or not terms:
            terms.append(self._receiver_loss(frames))
        return torch.stack(terms).sum()

    def _timed_loss(self, frames: Frames, parts: Sequence[Learnable]) -> Tensor:
        """What whole runs leave of the signal, and the price of their work; see `smoothed`."""
        signal = self.encoder.summed(frames.bits).detach()

        def run(pair: int) -> Tensor:
            estimate, work = self.receiver.rehearse(frames.y[pair, None], frames.n0)
            left = (estimate - signal[pair]).square().mean() / (frames.n0 / 2)
            return torch.log1p(left / HARMLESS) + WORK_PRICE * work[0] / self.users

        source = seeding.generator(frames.seeds[0], "jitter")
        return smoothed(run, parts, len(signal), source, JITTER)

    def _levels_loss(self) -> Tensor:
        """Less the noise that the levels tolerate, by state evolution. It needs no frame."""
        powers, shares = self.encoder.levels()
        if len(powers) == 1:
            return 0 * powers.sum()
        return -Evolution.of(self.encoder, self.users).tolerated_noise(powers, shares)

    def _receiver_loss(self, frames: Frames) -> Tensor:
        """The log of what the steps leave for the next, and the price of the list's threshold."""
        signals, bits, listed = self.receiver.unroll(frames.y.detach(), frames.n0)
        left = (signals - self.encoder.summed(frames.bits).detach()).square().mean(-1)
        right = same_messages(bits, frames.bits).any(-1)
        price = gate_loss(listed.soft, right, WRONG_ACCEPT)
        return torch.log1p(left / (frames.n0 / 2)).mean() + price.mean()


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., ODMAReceiver],
    message_bits: int = 100,
    channel_uses: int = 15000,
    design_users: int | None = None,
    pattern_bits: int | None = None,
    generators: Sequence[int | str] | None = None,
    powers_db: Sequence[float] | None = None,
    shares: Sequence[float] | None = None,
    pattern_seed: int = 0,
    code: CodeFactory | None = None,
    code_length: int | None = None,
) -> ODMALink:
    """The link for `users`. What is None comes from the design for `design_users`, or `users`."""
    require(
        not channel.fading and channel.taps == 1,
        "scheme=odma needs channel=awgn; for fading use tanner, cw_gabor or cs_ldpc",
    )
    require(
        code is None or generators is None,
        "scheme.generators are for the scheme's own code; with code=convolutional give "
        "code.generators, and set the rate by scheme.code_length",
    )
    load = (
        users if design_users is None else require_int("design_users", design_users, 1, MAX_USERS)
    )
    design = choose_design(load, message_bits, channel_uses, pattern_bits, generators)
    if powers_db is None:
        powers_db, shares = design.powers_db, design.shares if shares is None else shares
    levels = PowerLevels(powers_db, shares)
    sizes = (message_bits, channel_uses, design.pattern_bits, design.generators)
    encoder = ODMAEncoder(*sizes, levels, pattern_seed, code, code_length)
    return ODMALink(encoder, channel, receiver(encoder, users, channel.antennas), users)
