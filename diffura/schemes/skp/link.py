"""The SKP link, its training loss, and its assembly from the configuration."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from diffura import seeding
from diffura.channels import Channel
from diffura.errors import require
from diffura.inference.power import power
from diffura.iteration.lists import take_entries
from diffura.kernels import flush_denormals, use_kernels
from diffura.kernels.gradients import needs_gradient
from diffura.parameters import gate_loss, learnables
from diffura.parameters.smoothing import gradient_of, smoothed
from diffura.schemes.base import Decoded
from diffura.schemes.link import Frames, Link
from diffura.schemes.metrics import same_messages
from diffura.schemes.skp.basic_decoder import NOISE_FLOOR
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.enhanced.loss import pursuit_loss
from diffura.schemes.skp.enhanced.receiver import EnhancedReceiver, GenieReceiver
from diffura.schemes.skp.layout import choose_layout
from diffura.schemes.skp.trials import Packets, TrialReceiver, Unrolled

#: A wrong packet that passes H_thr must still recur before it does harm, so it costs less than a
#: right one that is held back.
WRONG_ACCEPT = 0.1
#: A sighting's weight is trained to be the root of its odds of being right, over these odds.
ODDS_OF_A_SIGHTING = 4.0
#: The loss's later trial is for one user in this many.
LATE = 4
#: The constants that steer the search, and the pairs of jittered runs that a frame gives them.
SEARCHING, PAIRS = ("amp.", "refiner."), 4


def nearest_term_miss(estimate: tuple[Tensor, Tensor], truth: tuple[Tensor, Tensor]) -> Tensor:
    """1 - cos² of the angle from each user to the nearest rank-one term, [..., users].

    Both arguments are (patterns, symbols). An angle does not feel the phase ambiguity, and unlike
    a distance it does not reward terms that shrink to hedge, which no hard decision gains from.
    """
    overlap = power((truth[0] @ estimate[0].mH) * (truth[1] @ estimate[1].mH))
    true_energy, energy = (power(a).sum(-1) * power(x).sum(-1) for a, x in (truth, estimate))
    return 1 - (overlap / (energy[..., None, :] + 1e-3)).amax(-1) / true_energy


def price_of_tests(packets: Packets | None, sent: Tensor) -> Tensor | float:
    """The price of H_thr's decisions, and the cross-entropy of the sightings' odds."""
    if packets is None:
        return 0.0
    right = same_messages(packets.bits, sent).any(-1)
    price = gate_loss(packets.reliable.soft, right, WRONG_ACCEPT)
    if packets.log_weight is not None:
        log_odds = 2 * packets.log_weight + math.log(ODDS_OF_A_SIGHTING)
        surprise = binary_cross_entropy_with_logits(log_odds, right.to(log_odds), reduction="none")
        price = price + surprise * packets.reliable.hard
    return (price * packets.checked).mean()


class SKPLink(Link):
    """Sparse Kronecker-product coding on the Gaussian multiple-access channel."""

    encoder: SKPEncoder
    receiver: TrialReceiver

    def stock_signals(self, bits: Tensor, gains: Tensor, senders: Tensor | None) -> Tensor:
        """AX as one product, which spares the users' separate codewords."""
        if (gains != 1).any():
            return super().stock_signals(bits, gains, senders)
        patterns, symbols = self.encoder.factors(bits)
        total = (self.encoder.amplitude * patterns.mT @ symbols).flatten(-2)
        total = torch.nn.functional.pad(total, (0, self.channel_uses - total.shape[-1]))
        return total[..., None].expand(-1, -1, self.antennas)

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver. Only the labelled genie is given the sent bits."""
        if isinstance(self.receiver, GenieReceiver):
            return self.receiver(frames.y, frames.n0, frames.bits)
        return super().receive(frames)

    def loss(self, frames: Frames) -> Tensor:
        """A term for the pursuit and one for the trials, each if it is being trained."""
        receiver, pursuit = self.receiver, getattr(self.receiver, "pursuit", None)
        trained = {*filter(needs_gradient, self.parameters())}
        if pursuit is None or not pursuit.crowded or trained.isdisjoint(pursuit.parameters()):
            return self._trials_loss(frames)
        assert isinstance(receiver, EnhancedReceiver)
        losses = []
        for y, bits, seed in zip(frames.y, frames.bits, frames.seeds, strict=True):
            with torch.no_grad(), flush_denormals():
                y, noise = self.encoder.to_matrix(*receiver.checked(y[None], frames.n0))
                noise, source = max(noise, NOISE_FLOOR), seeding.generator(seed, "starts")
                start = pursuit.start(y, noise, receiver.first_round(y, noise, source), source)
                patterns, symbols = self.encoder.factors(bits[None])
            truth = patterns, symbols[..., self.encoder.references :]
            with flush_denormals():
                miss = partial(nearest_term_miss, truth=truth)
                losses.append(pursuit_loss(pursuit, start, miss, seed))
        others = trained.difference(pursuit.parameters())
        return torch.stack(losses).mean() + (self._trials_loss(frames) if others else 0)

    def _trials_loss(self, frames: Frames) -> Tensor:
        """How far a trial's terms are from the users, and the price of the accept tests."""
        if self.receiver.depends_on_state:
            return self._smoothed_loss(frames)
        patterns, symbols, packets = self.receiver.unroll(frames.y, frames.n0)
        miss = nearest_term_miss((patterns, symbols), self.encoder.factors(frames.bits))
        return miss.mean() + price_of_tests(packets, frames.bits)

    def _smoothed_loss(self, frames: Frames) -> Tensor:
        """The loss of whole trials, before and after cancellation; see `smoothed`.

        A user's network has too many weights to jitter. Its gradient is that of the first trial.
        """
        receiver = self.receiver
        with torch.no_grad():
            y, noise = self.encoder.to_matrix(*receiver.checked(frames.y, frames.n0))
            size = 1 if use_kernels(y) else len(y)
        searching = [p for name, p in learnables(receiver).items() if name.startswith(SEARCHING)]
        losses = []
        for part, bits, seed in zip(
            y.split(size), frames.bits.split(size), frames.seeds[::size], strict=True
        ):
            loss = partial(self._two_trials, part, noise, bits, seed)
            losses.append(smoothed(loss, searching, PAIRS, seeding.generator(seed, "jitter")))
        total, jittered = torch.stack(losses).mean(), {part.raw for part in searching}
        named = receiver.named_parameters()
        others = [p for name, p in named if name.startswith(SEARCHING) and p not in jittered]
        if others := list(filter(needs_gradient, others)):
            estimate = receiver.first_trial(y, noise)[:2]
            miss = nearest_term_miss(estimate, self.encoder.factors(frames.bits))
            total = total + gradient_of(miss.mean(), others)
        return total

    def _two_trials(self, y: Tensor, noise: float, bits: Tensor, seed: int, pair: int) -> Tensor:
        """A first trial, and a later one on what is left when the easier users are cancelled."""
        source, truth = seeding.generator(seed, "starts", pair), self.encoder.factors(bits)
        miss, price = self._score(self.receiver.rehearse(y, noise, source), truth, bits)
        left = miss.topk(math.ceil(miss.shape[-1] / LATE)).indices
        late = take_entries(truth, left)
        rest = y - truth[0].mT @ truth[1] + late[0].mT @ late[1]  # (16)
        trial = self.receiver.rehearse(rest, noise, source, left.shape[-1])
        late_miss, late_price = self._score(trial, late, take_entries(bits, left))
        return (miss.mean() + price + late_miss.mean() + late_price) / 2

    def _score(
        self, trial: Unrolled, truth: tuple[Tensor, Tensor], bits: Tensor
    ) -> tuple[Tensor, Tensor | float]:
        """Each user's miss [frames, users], half for its hard decision, and the tests' price."""
        miss = nearest_term_miss((trial.patterns, trial.symbols), truth)
        if trial.packets is not None:
            miss = (miss + ~same_messages(bits, trial.packets.bits).any(-1)) / 2
        return miss, price_of_tests(trial.packets, bits)


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., TrialReceiver],
    message_bits: int = 100,
    channel_uses: int = 15000,
    segments: int | None = None,
    segment_length: int | None = None,
    generators: Sequence[int | str] | None = None,
    reference_symbols: int | None = None,
    crc_bits: int | None = None,
    even_rows: bool = False,
) -> Link:
    """The link for `users`. What is None is chosen by `choose_layout`."""
    require(
        not channel.fading and channel.taps == 1,
        "scheme=skp needs channel=awgn; for fading use tanner, cw_gabor or cs_ldpc",
    )
    layout = choose_layout(
        users,
        message_bits,
        channel_uses,
        segments=segments,
        segment_length=segment_length,
        generators=generators,
        reference_symbols=reference_symbols,
        crc_bits=crc_bits,
    )
    encoder = SKPEncoder(layout, message_bits, channel_uses, even_rows)
    return SKPLink(encoder, channel, receiver(encoder, users, channel.antennas), users)
