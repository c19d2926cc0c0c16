"""The enhanced receiver's lists of messages, with their evidence, channels and residual."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.codes.slot_map import SlotMap
from diffura.inference.bilinear.separation import Whitened, whiten
from diffura.iteration.batches import map_tensors
from diffura.iteration.lists import compacted, first_copies, first_equal, message_keys, take_entries
from diffura.schemes.tanner.base import NOISE
from diffura.schemes.tanner.edges import add_messages, at_edges, correlate, edges_of
from diffura.schemes.tanner.enhanced.copies import channel_filter, confidence
from diffura.schemes.tanner.graph import signs_of

#: Messages with one pattern that differ in at most this share of their symbols are one user.
_NEAR = 0.15
#: A message is compared with this many of the messages before it that have its pattern.
_RIVALS = 16
_SWEEPS = 2


class Messages(NamedTuple):
    """A list for each frame. Padding has a pattern of only -1."""

    bits: Tensor  #: bool [frames, list, message_bits]
    gains: Tensor  #: [frames, list, width]: what is subtracted from each of the message's slots
    patterns: Tensor  #: int64 [frames, list, highest degree]
    proven: Tensor  #: bool [frames, list]: it passed its last test; else it is on probation
    evidence: Tensor  #: [frames, list]: in that test

    @property
    def valid(self) -> Tensor:
        """bool [frames, list]."""
        return self.patterns[..., -1] >= 0

    def only(self, kept: Tensor) -> "Messages":
        """The entries that are `kept`, at the front."""
        patterns = self.patterns.masked_fill(~kept[..., None], -1)
        entries = self._replace(patterns=patterns, proven=self.proven & kept)
        return take_entries(entries, compacted(kept))


class DecodedList(NamedTuple):
    """The messages listed for some frames, and the slots once they are subtracted."""

    received: Tensor  #: [frames, slots, symbols, width]
    messages: Messages
    residual: Whitened  #: each tensor starts with [frames, slots]

    @classmethod
    def of(cls, received: Tensor, messages: Messages, rest: Tensor) -> "DecodedList":
        """Given the `rest` that the messages leave, with the slots of all frames as rows."""
        shape, rows = received.shape[:2], whiten(rest, NOISE)
        return cls(received, messages, map_tensors(lambda each: each.unflatten(0, shape), rows))

    @classmethod
    def empty(cls, received: Tensor, slot_map: SlotMap) -> "DecodedList":
        """Before any message is listed."""
        patterns = received.new_zeros(len(received), 0, slot_map.degrees[-1], dtype=torch.long)
        bits, gains = received[:, :0, 1:, 0] > 0, received[:, :0, 0]
        messages = Messages(bits, gains, patterns, bits[..., 0], gains[..., 0])
        return cls.of(received, messages, received.flatten(0, 1))

    @property
    def slots(self) -> Whitened:
        """The residual, with the slots of all frames as rows."""
        return map_tensors(lambda each: each.flatten(0, 1), self.residual)

    def evidence(self, messages: Messages) -> Tensor:
        """How surely each message, listed or new, is in each of its slots; inf where it has none.

        Each slot is filtered for the channel that the message has in its other slots, and gives its
        `confidence`. A message of degree 1 has only its SINR to show. The shape is the patterns'.
        """
        slots, (signs, gains, edges) = self.slots, self._flat(messages)
        there = (edges >= 0)[..., None]
        degree = there.sum(1, keepdim=True)
        variances, powers = (
            at_edges(each[:, 0], edges) for each in (slots.variances, slots.powers)
        )

        def in_other_slots(values: Tensor) -> Tensor:
            return ((values * there).sum(1, keepdim=True) - values) / (degree - 1).clamp_min(1)

        left = correlate(slots.samples, signs, edges)
        own = left + gains[:, None]
        rotated = torch.stack([left, own, in_other_slots(own)], 2) @ at_edges(slots.axes, edges)
        left, own, others = rotated.unbind(2)
        doubt = in_other_slots(variances.mean(-1, keepdim=True)).clamp_min(0)
        weights = torch.where(degree > 1, channel_filter(others, variances, doubt), own / variances)
        # A filter that was fitted to the message itself is charged the ridge for it.
        output = (weights.square() * torch.where(degree > 1, powers, variances)).sum(-1)
        rest = (output - (left * weights).sum(-1).square()).clamp_min(1e-6 * output + 1e-20)
        sinr = (own * weights).sum(-1).clamp_min(0).square() / rest
        score = torch.where(degree[..., 0] > 1, confidence(sinr, signs.shape[1]), sinr)
        return score.masked_fill(edges < 0, torch.inf).view_as(messages.patterns)

    def decided_again(self, slot_map: SlotMap) -> Messages:
        """Decide each message again from all its slots, unless its pattern would change."""
        slots, messages = self.slots, self.messages
        signs, gains, edges = self._flat(messages)
        # A matched filter: whitening would hide the very columns in which messages are wrong.
        rest = (gains[:, None, None] @ at_edges(slots.samples, edges).mT)[:, :, 0]
        soft = rest + (gains.square().sum(-1, keepdim=True) * signs)[:, None]
        weights = (edges >= 0)[..., None] / at_edges(slots.variances.mean(-1), edges)
        again = ((soft * weights).sum(1)[:, :-1] >= 0).view_as(messages.bits)
        same = (slot_map.patterns(again) == messages.patterns).all(-1, keepdim=True)
        return messages._replace(bits=torch.where(same, again, messages.bits))

    def listing(self, messages: Messages, kept: Tensor) -> "DecodedList":
        """List the messages that are `kept`, but no near copies, and fit all channels again."""
        kept = first_copies(messages.bits, kept)
        messages = messages.only(kept & ~_near_copies(messages, kept))
        (signs, gains, edges), frames = self._flat(messages), len(self.received)
        rest = add_messages(self.received.flatten(0, 1).clone(), signs, -gains, edges)
        # Steps towards the joint least squares, in which quiet slots count for more. Each goes as
        # far as is best, which is stable however many messages share a slot.
        for _ in range(_SWEEPS):
            quiet = 1 / (rest.square().mean((1, 2)) + 0.1)
            weights = (at_edges(quiet, edges) * (edges >= 0))[..., None]
            error = (weights * correlate(rest, signs, edges)).sum(1) / (weights.sum(1) + 1e-30)
            change = add_messages(torch.zeros_like(rest), signs, error, edges)
            slope, curvature = (
                ((change * each).sum((1, 2)) * quiet).view(frames, -1, 1).sum(1, keepdim=True)
                for each in (rest, change)
            )
            stride = slope / (curvature + 1e-30)
            gains = gains + (stride * error.view_as(messages.gains)).flatten(0, 1)
            rest = rest - (stride[..., None] * change.view_as(self.received)).flatten(0, 1)
        messages = messages._replace(gains=gains.view_as(messages.gains))
        return DecodedList.of(self.received, messages, rest)

    def _flat(self, messages: Messages) -> tuple[Tensor, Tensor, Tensor]:
        """The signs, gains and edges of all frames' messages."""
        signs = signs_of(messages.bits, messages.gains.dtype).flatten(0, 1)
        return (
            signs,
            messages.gains.flatten(0, 1),
            edges_of(messages.patterns, self.received.shape[1]),
        )


def _near_copies(messages: Messages, kept: Tensor) -> Tensor:
    """Which messages are close to an earlier `kept` one of their pattern: bool [frames, list]."""
    patterns = messages.patterns.masked_fill(~kept[..., None], -1)
    group, order = first_equal(message_keys(patterns)).sort(stable=True)
    signs = signs_of(take_entries(messages.bits, order), messages.gains.dtype)
    earlier = pad(signs, (0, 0, _RIVALS, 0)).unfold(1, _RIVALS, 1)[:, :-1]
    rivals = pad(group, (_RIVALS, 0), value=-1).unfold(1, _RIVALS, 1)[:, :-1] == group[..., None]
    close = (signs[:, :, None] @ earlier)[:, :, 0] >= (1 - 2 * _NEAR) * signs.shape[-1]
    return torch.empty_like(kept).scatter_(1, order, (rivals & close).any(-1))
