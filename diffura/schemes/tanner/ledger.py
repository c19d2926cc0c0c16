"""The enhanced receiver's list of words: their evidence, their channels, and what they leave."""

from collections import defaultdict

import torch
from torch import Tensor

from diffura.inference.separation import sign, whiten
from diffura.schemes.tanner.base import NOISE, Found
from diffura.schemes.tanner.candidates import agreement
from diffura.schemes.tanner.graph import Edges, SlotMap, add_words, index_tensor, words_of_signs

#: Words with one pattern that differ in at most this share of their symbols are one user.
_NEAR = 0.15
_SWEEPS = 3
#: Keeps the sweeps stable up to about 30 words in a slot of 71 symbols.
_DAMPING = 0.7


class Ledger:
    """The words listed for one frame, and the `slots` that remain when they are subtracted."""

    def __init__(self, received: Tensor, slot_map: SlotMap) -> None:
        self.received = received
        self.slot_map = slot_map
        self.words: list[int] = []
        self.found = Found(received[:0, :, 0], received[:0, 0])
        self.slots = whiten(received, NOISE)

    def evidence(self, words: list[int], guess: Found) -> Tensor:
        """How surely each word is in all of its own slots. `guess.gains` are already subtracted.

        Each slot is filtered for the channel that the word has in its other slots. If the slot does
        not hold the word, the output's correlation with it is about N(0, 1 / symbols). The result
        is the least squared z-score. A word of degree 1 has only its SINR to show.
        """
        slots, edges = self.slots, self.slot_map.edges(words, self.received.device)
        variances = slots.variances[edges.slot, 0]
        degree = torch.bincount(edges.word)[edges.word, None]

        def in_other_slots(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(words), values.shape[1]).index_add(0, edges.word, values)
            return (sums[edges.word] - values) / (degree - 1).clamp_min(1)

        own = _correlate(slots.samples, guess.signs, edges) + guess.gains[edges.word]
        own, others = (torch.stack([own, in_other_slots(own)], 1) @ slots.axes[edges.slot]).unbind(
            1
        )
        doubt = in_other_slots(variances.mean(-1, keepdim=True)).clamp_min(0)
        score = (
            guess.signs.shape[1] * agreement(own, others, variances, doubt).clamp_min(0).square()
        )
        explained = (own.square() / variances).sum(-1)
        score = torch.where(degree[:, 0] > 1, score, explained / (1 - explained).clamp_min(1e-6))
        least = score.new_zeros(len(words))
        return least.scatter_reduce(0, edges.word, score, "amin", include_self=False)

    def update(self, keep: list[bool], words: list[int], signs: Tensor) -> list[int]:
        """Keep or drop each listed word, add these, and fit all channels again.

        Returns the words that were added: a near copy of a listed word is left out.
        """
        listed, mended = self._decided_again()
        words, signs = listed + words, torch.cat([mended, signs])
        rows: list[int] = []
        by_pattern: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for row, word in enumerate(words):
            rivals = by_pattern[tuple(self.slot_map(word))]
            near = any((word ^ rival).bit_count() <= _NEAR * signs.shape[1] for rival in rivals)
            if not near and (row >= len(listed) or keep[row]):
                rivals.append(word)
                rows.append(row)
        index = index_tensor(rows, signs.device)
        gains = torch.nn.functional.pad(self.found.gains, (0, 0, 0, len(words) - len(listed)))
        self.words = [words[row] for row in rows]
        self._fit_channels(signs[index], gains[index])
        return [words[row] for row in rows if row >= len(listed)]

    def result(self) -> Found:
        """The words, the strongest first."""
        order = self.found.gains.norm(dim=-1).argsort(descending=True, stable=True)
        return Found(self.found.signs[order], self.found.gains[order])

    def _decided_again(self) -> tuple[list[int], Tensor]:
        """Each word from all its slots, the others subtracted; unless its pattern would change."""
        signs, gains = self.found
        edges = self.slot_map.edges(self.words, signs.device)
        # A matched filter: whitening would hide the very columns in which words are wrong.
        own = gains[edges.word, None]
        rest = (own @ self.slots.samples.index_select(0, edges.slot).mT)[:, 0]
        soft = rest + own.square().sum(-1) * signs[edges.word]
        soft = soft / self.slots.variances.mean(-1)[edges.slot]
        again = sign(torch.zeros_like(signs).index_add(0, edges.word, soft))
        pairs = list(zip(self.words, words_of_signs(again), strict=True))
        same = [self.slot_map(old) == self.slot_map(new) for old, new in pairs]
        words = [pair[taken] for pair, taken in zip(pairs, same, strict=True)]
        again[:, -1] = 1
        return words, torch.where(index_tensor(same, signs.device)[:, None] > 0, again, signs)

    def _fit_channels(self, signs: Tensor, gains: Tensor) -> None:
        """Jacobi sweeps towards the joint least squares, in which quiet slots count for more."""
        edges = self.slot_map.edges(self.words, signs.device)
        rest = add_words(self.received, signs, -gains, edges)
        for _ in range(_SWEEPS):
            weights = 1 / (rest.square().mean((1, 2))[edges.slot, None] + 0.1)
            errors = weights * _correlate(rest, signs, edges)
            total = torch.zeros_like(gains[:, :1]).index_add(0, edges.word, weights)
            gains = gains.index_add(0, edges.word, _DAMPING * errors / total[edges.word])
            rest = add_words(self.received, signs, -gains, edges)
        self.found, self.slots = Found(signs, gains), whiten(rest, NOISE)


def _correlate(samples: Tensor, signs: Tensor, edges: Edges) -> Tensor:
    """(18) for each edge: [edges, width]."""
    return (signs[edges.word, None] @ samples.index_select(0, edges.slot))[:, 0] / signs.shape[1]
