"""The paper's receiver (Algorithm 2): repeated trials with CRC-aided cancellation."""

from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.errors import require_int
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded, stack_lists
from diffura.schemes.skp.basic_decoder import Beliefs, BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.trials import Packets, TrialReceiver, Unrolled, settings_or_default

MAX_FLIPS = 10
#: A term that leaves this share of the message's bits open holds no packet, whatever H_thr allows.
#: Its hard decision would be the same in every trial.
EMPTY = 0.9
CROWDED = 125 / 44  #: users in a row of Y, at the highest load of Table I's first row


@dataclass(frozen=True)
class Cancellation:
    """The settings of the HD-IC module."""

    entropy_threshold: float = 32.0  #: H_thr, in bits
    sightings: int = 4  #: T_thr: a packet is accepted once this many trials have found it
    patience: int = 15  #: T_max: the decoder gives up after more fruitless trials in a row
    flips: int = 1  #: a packet that fails the CRC is tried with up to this many weak bits inverted


class SKPReceiver(TrialReceiver):
    """Decodes frame by frame. By default a trial has 100 steps, or 400 at a high load."""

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
        many = require_int("users", users) > 125
        crowded = steps is None and users / encoder.index.segment_length > CROWDED
        if steps is None:
            steps = 400 if many or crowded else 100
        super().__init__(encoder, users, antennas, steps, amp, seed)
        rules = settings_or_default("cancellation", cancellation, Cancellation)
        key = "receiver.cancellation"
        self.entropy_threshold = Threshold(f"{key}.entropy_threshold", rules.entropy_threshold)
        self.most_entropy = EMPTY * encoder.message_bits
        self.revision = int((crowded and not many) or rules.entropy_threshold > self.most_entropy)
        self.sightings = require_int(f"{key}.sightings", rules.sightings)
        self.patience = require_int(f"{key}.patience", rules.patience, 0)
        self.flips = require_int(
            f"{key}.flips", rules.flips, 0, min(MAX_FLIPS, encoder.code.length)
        )

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The list L(Y) of each frame."""
        return Decoded(
            *stack_lists([self._decode_frame(*self.encoder.to_matrix(f, n0)) for f in y])
        )

    def _decode_frame(self, y: Tensor, noise: float) -> Tensor:
        source = self._source()
        listed: list[Tensor] = []
        pending: Counter[bytes] = Counter()  # Q(Y)
        fruitless = 0
        while len(listed) < self.users and fruitless <= self.patience:
            run = self.amp(y, noise, self.users - len(listed), source)
            packets = self.decide(self.amp.beliefs(run))
            passed = packets.bits[packets.checked & packets.reliable.hard]
            found = {bits.cpu().numpy().tobytes(): bits for bits in passed}
            pending.update(found.keys())
            accepted = [bits for key, bits in found.items() if pending[key] == self.sightings]
            if accepted:
                patterns, symbols = self.encoder.factors(torch.stack(accepted))
                y = y - patterns.T @ symbols  # (16)
                listed += accepted
            fruitless = 0 if accepted else fruitless + 1
        return torch.stack(listed) if listed else packets.bits[:0]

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
        best = (reliability @ choices.T).masked_fill(~passes, torch.inf).argmin(-1)
        tail = tails.take_along_dim(best[..., None, None], -2).squeeze(-2)
        bits = torch.cat([head, tail.long()], -1)[..., : self.encoder.message_bits]
        entropy = beliefs.entropy().detach()
        hard, soft = self.entropy_threshold.below(entropy)
        reliable = Gate(hard & (entropy < self.most_entropy), soft)
        return Packets(bits, in_image & passes.any(-1), reliable)

    def unroll(self, y: Tensor, n0: float) -> Unrolled:
        """The first trial on all frames at once, differentiable."""
        y, noise = self.encoder.to_matrix(*self.checked(y, n0))
        patterns, symbols = [], []
        for run in self.amp.stages(y, noise, self.users, self._source()):
            patterns.append(run.patterns)
            symbols.append(run.symbols)
        with torch.no_grad():
            beliefs = self.amp.beliefs(run)
        return Unrolled(torch.stack(patterns), torch.stack(symbols), self.decide(beliefs))
