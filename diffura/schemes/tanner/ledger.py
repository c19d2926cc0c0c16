"""The enhanced receiver's lists of words: their evidence, their channels, and what they leave."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.inference.bilinear.separation import Whitened, whiten
from diffura.schemes.tanner.base import NOISE
from diffura.schemes.tanner.copies import channel_filter, confidence
from diffura.schemes.tanner.edges import add_words, at_edges, correlate, edges_of
from diffura.schemes.tanner.graph import signs_of
from diffura.schemes.tanner.lists import first_equal, is_first, take, to_front
from diffura.schemes.tanner.slot_map import SlotMap

#: Words with one pattern that differ in at most this share of their symbols are one user.
_NEAR = 0.15
#: A word is compared with this many of the words before it that have its pattern.
_RIVALS = 16
_SWEEPS = 2


class Words(NamedTuple):
    """A list for each frame. Padding has a pattern of only -1."""

    bits: Tensor  #: bool [frames, list, message_bits]
    gains: Tensor  #: [frames, list, width]: what is subtracted from each of the word's slots
    patterns: Tensor  #: int64 [frames, list, highest degree]
    proven: Tensor  #: bool [frames, list]: whether it passed its last test, or is only on probation

    @property
    def valid(self) -> Tensor:
        """bool [frames, list]."""
        return self.patterns[..., -1] >= 0

    def only(self, kept: Tensor, room: int | None = None) -> "Words":
        """The entries that are `kept`, at the front."""
        patterns = self.patterns.masked_fill(~kept[..., None], -1)
        return Words(
            *take(to_front(kept, room), self.bits, self.gains, patterns, self.proven & kept)
        )

    def followed_by(self, others: "Words") -> "Words":
        """Both lists, joined."""
        return Words(*[torch.cat([self[part], others[part]], 1) for part in range(len(self))])


class Ledger(NamedTuple):
    """The words listed for some frames, and the `slots` that remain when they are subtracted."""

    received: Tensor  #: [frames, slots, symbols, width]
    words: Words
    slots: Whitened  #: of all frames, as rows

    @classmethod
    def empty(cls, received: Tensor, slot_map: SlotMap) -> "Ledger":
        """Before any word is listed."""
        patterns = received.new_zeros(len(received), 0, slot_map.degrees[-1], dtype=torch.long)
        words = Words(
            received[:, :0, 1:, 0] > 0, received[:, :0, 0], patterns, patterns[..., 0] > 0
        )
        return cls(received, words, whiten(received.flatten(0, 1), NOISE))

    def of_frames(self, frames: Tensor) -> "Ledger":
        """Only these frames."""
        shape = self.received.shape[:2]
        slots = Whitened(*(each.unflatten(0, shape)[frames].flatten(0, 1) for each in self.slots))
        return Ledger(self.received[frames], Words(*(each[frames] for each in self.words)), slots)

    def evidence(self, words: Words) -> Tensor:
        """How surely each word, listed or new, is in all of its own slots: [frames, list].

        Each slot is filtered for the channel that the word has in its other slots. The result is
        the least `confidence`. A word of degree 1 has only its SINR to show.
        """
        slots, (signs, gains, edges) = self.slots, self._flat(words)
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
        # A filter that was fitted to the word itself is charged the ridge for it.
        output = (weights.square() * torch.where(degree > 1, powers, variances)).sum(-1)
        rest = (output - (left * weights).sum(-1).square()).clamp_min(1e-6 * output + 1e-20)
        sinr = (own * weights).sum(-1).clamp_min(0).square() / rest
        score = torch.where(degree[..., 0] > 1, confidence(sinr, signs.shape[1]), sinr)
        return score.masked_fill(edges < 0, torch.inf).amin(1).view_as(words.valid)

    def decided_again(self, slot_map: SlotMap) -> Words:
        """Each word from all its slots, the others subtracted; unless its pattern would change."""
        words, (signs, gains, edges) = self.words, self._flat(self.words)
        # A matched filter: whitening would hide the very columns in which words are wrong.
        rest = (gains[:, None, None] @ at_edges(self.slots.samples, edges).mT)[:, :, 0]
        soft = rest + (gains.square().sum(-1, keepdim=True) * signs)[:, None]
        weights = (edges >= 0)[..., None] / at_edges(self.slots.variances.mean(-1), edges)
        again = ((soft * weights).sum(1)[:, :-1] >= 0).view_as(words.bits)
        same = (slot_map.patterns(again) == words.patterns).all(-1, keepdim=True)
        return Words(
            torch.where(same, again, words.bits), words.gains, words.patterns, words.proven
        )

    def listing(self, words: Words, kept: Tensor) -> "Ledger":
        """List those of `words` that are `kept`, but no near copies, and fit all channels again."""
        kept = is_first(words.bits, kept)
        words = words.only(kept & ~_near_copies(words, kept))
        (signs, gains, edges), frames = self._flat(words), len(self.received)
        rest = add_words(self.received.flatten(0, 1).clone(), signs, -gains, edges)
        # Steps towards the joint least squares, in which quiet slots count for more. Each goes as
        # far as is best, which is stable however many words share a slot.
        for _ in range(_SWEEPS):
            quiet = 1 / (rest.square().mean((1, 2)) + 0.1)
            weights = (at_edges(quiet, edges) * (edges >= 0))[..., None]
            error = (weights * correlate(rest, signs, edges)).sum(1) / (weights.sum(1) + 1e-30)
            change = add_words(torch.zeros_like(rest), signs, error, edges)
            slope, curvature = (
                ((change * each).sum((1, 2)) * quiet).view(frames, -1, 1).sum(1, keepdim=True)
                for each in (rest, change)
            )
            stride = slope / (curvature + 1e-30)
            gains = gains + (stride * error.view_as(words.gains)).flatten(0, 1)
            rest = rest - (stride[..., None] * change.view_as(self.received)).flatten(0, 1)
        words = Words(words.bits, gains.view_as(words.gains), words.patterns, words.proven)
        return Ledger(self.received, words, whiten(rest, NOISE))

    def _flat(self, words: Words) -> tuple[Tensor, Tensor, Tensor]:
        """The signs, gains and edges of all frames' words."""
        signs = signs_of(words.bits, words.gains.dtype).flatten(0, 1)
        return signs, words.gains.flatten(0, 1), edges_of(words.patterns, self.received.shape[1])


def _near_copies(words: Words, kept: Tensor) -> Tensor:
    """Which words are close to an earlier `kept` one of their pattern: bool [frames, list]."""
    patterns = words.patterns.masked_fill(~kept[..., None], -1)
    group, order = first_equal(*patterns.unbind(-1)).sort(stable=True)
    (signs,) = take(order, signs_of(words.bits, words.gains.dtype))
    earlier = pad(signs, (0, 0, _RIVALS, 0)).unfold(1, _RIVALS, 1)[:, :-1]
    rivals = pad(group, (_RIVALS, 0), value=-1).unfold(1, _RIVALS, 1)[:, :-1] == group[..., None]
    close = (signs[:, :, None] @ earlier)[:, :, 0] >= (1 - 2 * _NEAR) * signs.shape[-1]
    return torch.empty_like(kept).scatter_(1, order, (rivals & close).any(-1))
