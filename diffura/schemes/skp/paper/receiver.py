"""The paper's receiver (Algorithm 2): repeated trials with CRC-aided cancellation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from diffura.bits import same_messages
from diffura.errors import require_bool, require_int
from diffura.inference.parts import Candidates
from diffura.inference.power import power
from diffura.iteration import Snapshot, iterate, watched
from diffura.iteration.lists import earlier_copies, first_copies, message_keys
from diffura.kernels import use_kernels
from diffura.kernels.switch import is_stock
from diffura.parameters import Gate, Response, Threshold
from diffura.schemes.skp.basic_decoder import Beliefs, BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.lists import Lists
from diffura.schemes.skp.paper.decisions import PACKET_STATISTICS, hard_decisions, packet_statistics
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
    #: Trials that see the same Y. None is 1, as in the paper. T_thr of them keep a GPU busier.
    together: int | None = None
    weighted: bool = False  #: a sighting counts for a learned function of the packet's statistics


class State(NamedTuple):
    """The open frames between two rounds of trials."""

    y: Tensor
    rest: Tensor  #: Y without the listed messages
    lists: Lists
    pending: Tensor  #: Q(Y), int64 [frames, 2, sightings]: the key and the weight of each sighting
    fruitless: Tensor  #: [frames]: the trials since a packet was last accepted
    missing: list[int]  #: the users that each frame of the last round still looks for
    packets: Packets | None = None  #: of the last round


class SKPReceiver(TrialReceiver):
    """Algorithm 2. Where the steps, the damping, T_thr or T_max are None, the load decides."""

    accept_statistics = PACKET_STATISTICS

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
        together = 1 if rules.together is None else rules.together
        self.together = require_int(f"{key}.together", together, 1, MAX_TOGETHER)
        side_by_side = rules.together is None and min(self.sightings, self.patience + 1) > 1
        self.torch_revision = int(side_by_side)  # the torch path first ran T_thr trials together
        self.flips = require_int(
            f"{key}.flips", rules.flips, 0, min(MAX_FLIPS, encoder.code.length)
        )
        weighted = require_bool(f"{key}.weighted", rules.weighted)
        self.sighting_weight = Response(PACKET_STATISTICS) if weighted else None

    @property
    def depends_on_state(self) -> bool:
        """Whether it has a learned function, and not just constants."""
        return super().depends_on_state or self.sighting_weight is not None

    def _decode(self, y: Tensor, noise: float) -> Lists:
        lists = Lists.empty(len(y), self.users, self.encoder.message_bits, y.device)
        pending = lists.sizes.new_zeros(len(y), 2, 0)
        return iterate(
            partial(self._round, noise, self._source()),
            State(y, y, lists, pending, lists.sizes, [self.users] * len(y)),
            self.users * (self.patience + 1),
            done=lambda state, _: [users == 0 for users in state.missing],
            result=lambda state: state.lists,
            snapshot=partial(self._snapshot, noise),
        )

    def _round(self, noise: float, source: torch.Generator, state: State, index: int) -> State:
        """Run `together` trials, and cancel what is accepted. A score is -log H_j."""
        beliefs = self._trials(state, noise, source)
        packets = self.decide(beliefs)
        bits, own, pending = self.accept(packets, state.lists, state.pending)
        accepted = self.accepted(own, lambda: self._offer(beliefs, packets, state.lists, pending))
        lists = state.lists
        if not use_kernels(accepted) or accepted.any():  # most rounds accept nothing
            scores = -beliefs.entropy().flatten(1).clamp_min(1e-30).log()
            lists = lists.appended(bits, first_copies(bits, accepted), scores)
        fruitless = (state.fruitless + self.together) * ~accepted.any(-1)
        missing = ((self.users - lists.sizes) * (fruitless <= self.patience)).tolist()
        needed = missing != list(filter(None, state.missing)) and (any(missing) or watched())
        rest = self.cancelled(state.y, lists.bits, lists.valid()) if needed else state.rest
        return State(state.y, rest, lists, pending, fruitless, missing, packets)

    def _trials(self, state: State, noise: float, source: torch.Generator) -> Beliefs:
        """Beliefs [frames, trials, terms] on what is left of each Y."""
        y, terms = state.rest, max(state.missing)
        if use_kernels(y):
            runs = (self.amp(y[0], noise, terms, source) for _ in range(self.together))
            each = map(self.amp.beliefs, runs)
            return Beliefs(*(torch.stack(parts)[None] for parts in zip(*each, strict=True)))
        copies, needed = (
            y[:, None].expand(-1, self.together, -1, -1),
            self._needed(state.lists, terms),
        )
        return self.amp.beliefs(self.amp(copies, noise, terms, source, needed))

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
        keys = message_keys(packets.bits).where(passed & self._needed(lists, passed.shape[-1]), -1)
        keys = keys.where(earlier_copies(keys) == 0, -1).flatten(1)  # once a trial
        weights = torch.full_like(keys, WHOLE)
        if packets.log_weight is not None:
            weights = (WHOLE * packets.log_weight.exp()).round().long().flatten(1)
        pending = torch.cat([pending, torch.stack([keys, weights], 1)], -1)
        lacking = WHOLE * self.sightings - earlier_copies(*pending.unbind(1))[:, -keys.shape[1] :]
        reached = (keys >= 0) & (lacking > 0) & (weights >= lacking)
        return packets.bits.flatten(1, 2), reached, pending

    def _offer(
        self, beliefs: Beliefs, packets: Packets, lists: Lists, pending: Tensor
    ) -> Candidates:
        """The packets that are not yet listed. The margin is the log of sightings over T_thr."""
        bits, (keys, weights) = packets.bits.flatten(1, 2), pending.unbind(1)
        seen = ((earlier_copies(keys, weights) + weights) * (keys >= 0))[:, -bits.shape[1] :]
        margin = ((seen + 0.5) / (WHOLE * self.sightings)).log().to(beliefs.information)
        price = hard_decisions(self.encoder, beliefs, self.flips)[2]
        listed = (same_messages(bits, lists.bits) & lists.valid()[:, None]).any(-1)
        checked = (packets.checked & self._needed(lists, price.shape[-1])).flatten(1)
        statistics = packet_statistics(beliefs, price).flatten(1, 2)
        return Candidates(bits, margin, statistics, checked & ~listed)

    def _snapshot(self, noise: float, state: State) -> Snapshot:
        assert state.packets is not None
        bits, lists = state.packets.bits, state.lists
        return Snapshot(
            "BiG-AMP trial",
            power(state.rest).mean() / noise,
            bits.shape[-2],
            bits[..., : self.encoder.index.bits].flatten(0, 2),
            bits[state.packets.checked],
            lists.bits[lists.valid()],
        )

    def decide(self, beliefs: Beliefs) -> Packets:
        """The `hard_decisions`, with the test against H_thr and the weight of each sighting."""
        bits, checked, price = hard_decisions(self.encoder, beliefs, self.flips)
        entropy = beliefs.entropy().detach()
        hard, soft = self.entropy_threshold.below(entropy)
        reliable = Gate(hard & (entropy < self.most_entropy), soft)
        packets = Packets(bits, checked, reliable)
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

    def first_trial(self, y: Tensor, noise: float) -> Unrolled:
        """The estimates at each stage, or only at the end if `amp` has a user's `forward`."""
        trial, patterns, symbols = (y, noise, self.users, self._source()), [], []
        stock = is_stock(self.amp, children=False)
        for run in self.amp.stages(self.amp.start(*trial)) if stock else [self.amp(*trial)]:
            patterns.append(run.patterns)
            symbols.append(run.symbols)
        with torch.no_grad():
            beliefs = self.amp.beliefs(run)
        return Unrolled(torch.stack(patterns), torch.stack(symbols), self.decide(beliefs))
