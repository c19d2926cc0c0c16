"""The paper's receiver (Algorithm 2): repeated trials with CRC-aided cancellation."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.errors import require_bool, require_int
from diffura.kernels import use_kernels
from diffura.parameters import Gate, Response, Threshold
from diffura.schemes.skp.basic_decoder import Beliefs, BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.lists import Lists, earlier_copies
from diffura.schemes.skp.schedule import CROWDED, MANY_USERS, SHORT, choose_schedule
from diffura.schemes.skp.trials import Packets, TrialReceiver, Unrolled, settings_or_default

MAX_FLIPS, MAX_TOGETHER = 10, 1024
#: A term that leaves this share of the message's bits open holds no packet, whatever H_thr allows.
#: Its hard decision would be the same in every trial.
EMPTY = 0.9
WHOLE = 64  #: sightings add up in parts this much smaller than one, so that no sum is rounded


@dataclass(frozen=True)
class Cancellation:
    """The settings of the HD-IC module. `schedule.py` has the defaults of T_thr and T_max."""

    none_keyed_as: ClassVar = {"sightings": SHORT.sightings, "patience": SHORT.patience}

    entropy_threshold: float = 32.0  #: H_thr, in bits
    sightings: int | None = None  #: T_thr: a packet is accepted once this many trials have found it
    patience: int | None = None  #: T_max: the decoder gives up after more fruitless trials in a row
    flips: int = 1  #: a packet that fails the CRC is tried with up to this many weak bits inverted
    #: Trials that see the same Y. None is one for the kernels, and T_thr on the torch path.
    together: int | None = None
    weighted: bool = False  #: a sighting counts for a learned function of the packet's statistics


def packet_statistics(beliefs: Beliefs, flip_price: Tensor) -> Tensor:
    """What tells right packets from wrong ones, [..., terms, 6], all of about unit size.

    They are the two entropies, the scores of the weakest and of the mean digit, the bits' mean
    reliability, and the LLR that was overruled to pass the CRC.
    """
    digits = beliefs.digit_scores.amax(-1)
    reliability = beliefs.information.abs().mean(-1)
    scores = torch.stack([digits.amin(-1), digits.mean(-1), reliability], -1)
    entropies = (beliefs.entropies() + 1e-3).log() / 3 + 1
    return torch.cat(
        [entropies, 2 * (scores / 20 - 1).tanh(), 2 * flip_price[..., None].tanh()], -1
    )


class SKPReceiver(TrialReceiver):
    """Algorithm 2. Where the steps, the damping, T_thr or T_max are None, the load decides."""

    def __init__(
        self,
        encoder: SKPEncoder,
        users: int,
        antennas: int = 1,
        *,
        steps: int | None = None,
        amp: BiGAMPSettings | None = None,
        cancellation: Cancellation | None = None,
        seed: int = 0,
    ) -> None:
        amp = settings_or_default("amp", amp, BiGAMPSettings)
        rules = settings_or_default("cancellation", cancellation, Cancellation)
        rows = encoder.index.segment_length
        schedule, searched = choose_schedule(
            require_int("users", users),
            rows,
            steps=steps,
            damping=amp.damping,
            sightings=rules.sightings,
            patience=rules.patience,
        )
        amp = replace(amp, damping=schedule.damping)
        super().__init__(encoder, users, antennas, schedule.steps, amp, seed)
        key = "receiver.cancellation"
        self.entropy_threshold = Threshold(f"{key}.entropy_threshold", rules.entropy_threshold)
        self.most_entropy = EMPTY * encoder.message_bits
        deepened = steps is None and CROWDED * rows < users < MANY_USERS
        revised = int(deepened or rules.entropy_threshold > self.most_entropy)
        self.revision = "1," * revised + searched if searched else revised
        self.sightings = require_int(f"{key}.sightings", schedule.sightings)
        self.patience = require_int(f"{key}.patience", schedule.patience, 0)
        self.together = rules.together
        if self.together is not None:
            require_int(f"{key}.together", self.together, 1, MAX_TOGETHER)
        self.flips = require_int(
            f"{key}.flips", rules.flips, 0, min(MAX_FLIPS, encoder.code.length)
        )
        weighted = require_bool(f"{key}.weighted", rules.weighted)
        self.sighting_weight = Response(6) if weighted else None  # of `packet_statistics`

    @property
    def depends_on_state(self) -> bool:
        """Whether it has a learned function, and not just constants."""
        return super().depends_on_state or self.sighting_weight is not None

    def _decode(self, y: Tensor, noise: float) -> Lists:
        """Rounds of trials on the frames that are still open, with one wait a round."""
        source, frames = self._source(), torch.arange(len(y), device=y.device)
        together = self.together or (
            1 if use_kernels(y) else min(self.sightings, self.patience + 1)
        )
        final = lists = Lists.empty(len(y), self.users, self.encoder.message_bits, y.device)
        pending = frames.new_zeros(len(y), 2, 0)  # Q(Y): the key and the weight of each sighting
        rest, fruitless, missing = y, torch.zeros_like(frames), [self.users] * len(y)
        while True:
            beliefs = self._trials(rest, noise, lists, (together, max(missing)), source)
            bits, accepted, pending = self.accept(self.decide(beliefs), lists, pending)
            lists = lists.appended(bits, accepted)
            fruitless = (fruitless + together) * ~accepted.any(-1)
            before = missing
            missing = ((self.users - lists.sizes) * (fruitless <= self.patience)).tolist()
            if not all(missing):
                final = final.replaced(frames, lists)
                if not any(missing):
                    return final
                going = torch.tensor(missing, device="cpu").nonzero()[:, 0].to(y.device)
                y, frames, pending, fruitless = (t[going] for t in (y, frames, pending, fruitless))
                lists, missing = lists.of(going), list(filter(None, missing))
            if missing != before:
                patterns, symbols = self.encoder.factors(lists.bits)
                rest = y - (patterns * lists.valid()[..., None]).mT @ symbols  # (16)

    def _trials(
        self, y: Tensor, noise: float, lists: Lists, shape: tuple[int, int], source: torch.Generator
    ) -> Beliefs:
        """Beliefs [frames, trials, terms] on what is left of each Y; `shape` is (trials, terms)."""
        trials, terms = shape
        if use_kernels(y):
            each = [self.amp.beliefs(self.amp(y[0], noise, terms, source)) for _ in range(trials)]
            return Beliefs(*(torch.stack(parts)[None] for parts in zip(*each, strict=True)))
        copies = y[:, None].expand(-1, trials, -1, -1)
        return self.amp.beliefs(self.amp(copies, noise, terms, source, self._needed(lists, terms)))

    def _needed(self, lists: Lists, terms: int) -> Tensor:
        """A term for each missing user, bool [frames, 1, terms]."""
        missing = self.users - lists.sizes
        return torch.arange(terms, device=missing.device) < missing[:, None, None]

    def accept(
        self, packets: Packets, lists: Lists, pending: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The test against T_thr, of packets [frames, trials, terms].

        Returns their bits [frames, trials · terms, message_bits], which of them now reach T_thr
        sightings, and `pending` [frames, 2, sightings] with these sightings added.
        """
        passed = packets.checked & packets.reliable.hard
        keys = self.keys(packets.bits).where(passed & self._needed(lists, passed.shape[-1]), -1)
        keys = keys.where(earlier_copies(keys) == 0, -1).flatten(1)  # once a trial
        weights = torch.full_like(keys, WHOLE)
        if packets.log_weight is not None:
            weights = (WHOLE * packets.log_weight.exp()).round().long().flatten(1)
        pending = torch.cat([pending, torch.stack([keys, weights], 1)], -1)
        lacking = WHOLE * self.sightings - earlier_copies(*pending.unbind(1))[:, -keys.shape[1] :]
        reached = (keys >= 0) & (lacking > 0) & (weights >= lacking)
        return packets.bits.flatten(1, 2), reached, pending

    def decide(self, beliefs: Beliefs) -> Packets:
        """Hard decisions, with the cheapest flip of the weakest bits that satisfies the CRC."""
        index, crc, llr = self.encoder.index, self.encoder.crc, beliefs.information.detach()
        head, in_image = index.invert(beliefs.digit_scores.argmax(-1))
        reliability, weakest = llr.abs().topk(self.flips, largest=False)
        choices = int_to_bits(torch.arange(2**self.flips, device=llr.device), self.flips).to(llr)
        positions = torch.arange(llr.shape[-1], device=llr.device)
        flipped = choices @ (weakest[..., None] == positions).to(llr)
        tails = (llr < 0)[..., None, :] ^ flipped.bool()  # [..., terms, choices, code.length]
        passes = crc.syndrome(tails, index.bits) == crc.syndrome(head)[..., None]
        price, best = (reliability @ choices.T).masked_fill(~passes, torch.inf).min(-1)
        tail = tails.take_along_dim(best[..., None, None], -2).squeeze(-2)
        bits = torch.cat([head, tail.long()], -1)[..., : self.encoder.message_bits]
        entropy = beliefs.entropy().detach()
        hard, soft = self.entropy_threshold.below(entropy)
        reliable = Gate(hard & (entropy < self.most_entropy), soft)
        packets = Packets(bits, in_image & passes.any(-1), reliable)
        if self.sighting_weight is None:
            return packets
        log_weight = self.sighting_weight.shift(packet_statistics(beliefs, price))
        return packets._replace(log_weight=log_weight[..., 0])

    def rehearse(
        self, y: Tensor, noise: float, source: torch.Generator, terms: int | None = None
    ) -> Unrolled:
        """One trial and its packets. Only their accept tests have a gradient."""
        with torch.no_grad():
            run = self.amp(y[0] if use_kernels(y) else y, noise, terms or self.users, source)
            parts = [run.patterns, run.symbols, *self.amp.beliefs(run)]
            patterns, symbols, *beliefs = (
                [part[None] for part in parts] if use_kernels(y) else parts
            )
        return Unrolled(patterns, symbols, self.decide(Beliefs(*beliefs)))

    def unroll(self, y: Tensor, n0: float) -> Unrolled:
        """The first trial on all frames at once, differentiable."""
        y, noise = self.encoder.to_matrix(*self.checked(y, n0))
        patterns, symbols = [], []
        for run in self.amp.stages(self.amp.start(y, noise, self.users, self._source())):
            patterns.append(run.patterns)
            symbols.append(run.symbols)
        with torch.no_grad():
            beliefs = self.amp.beliefs(run)
        return Unrolled(torch.stack(patterns), torch.stack(symbols), self.decide(beliefs))
