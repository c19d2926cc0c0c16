"""What the code, the CRC, the unused index values and the references say of a term.

The rows fix a term only up to a turn: its symbols times a power of i, and its pattern over it. All
four turns are weighed, on the last axis. Shapes are those of `segment_bp`, and what belongs to a
whole term has 1 for its segments.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.bits import bits_to_int
from diffura.codes.checked_trellis import decode_checked
from diffura.codes.crc import CRC
from diffura.codes.index_modulation import IndexModulation
from diffura.codes.tail_biting import TailBitingCode
from diffura.inference.bilinear.segment_bp import Heard
from diffura.kernels import use_kernels

#: BCJR takes as many of the CRC's checks as keep its states, times 2 a check, within this.
MOST_STATES, MOST_CHECKS = 4096, 5


class Checking(NamedTuple):
    """On which terms the CRC is spent."""

    least_entropy: float = 0.1  #: in nats, of a codeword that the checks can change
    most_entropy: float = 12.0
    share: float = 0.3  #: the most codewords a step, over the terms
    digit_doubt: float = 0.03  #: the least chance that a pattern's likeliest digits are wrong


_HAND_SET = Checking()


class SoftCodeword(NamedTuple):
    """The decoder's soft output for each term."""

    turn: Tensor  #: complex [..., 1]: what the symbols were multiplied by, for all that follows
    llr: Tensor  #: complex [..., length]: the code's extrinsic LLRs
    evidence: Tensor  #: [..., 1]: of the whole term, against no user
    by_turn: Tensor  #: [..., 4]: the part of the evidence that depends on the turn
    references: Tensor  #: [frames, segments, terms, 4]: each segment's part of that
    code: Tensor  #: [..., 4]: the code's part
    crc: Tensor  #: [..., 4]: the CRC's part
    checked: Tensor  #: [frames]: for how many terms BCJR took in the CRC


class CodewordDecoder(nn.Module):
    """BCJR for each turn, with the CRC in the trellis where that can decide.

    A message's first bits go to `index`. The rest, with the `crc` of all, go to `code`.
    """

    turns: Tensor
    checks: Tensor
    alike: Tensor

    def __init__(
        self, index: IndexModulation, code: TailBitingCode, crc: CRC, wrap: int | None
    ) -> None:
        super().__init__()
        self.code, self.index = code, index
        self.wrap = code.length if wrap is None else wrap
        used = min(MOST_CHECKS, max((MOST_STATES // code.states).bit_length() - 1, 0))
        checks = crc.remainders[:, :used]
        self.syndromes = 2 ** checks.shape[1]
        # If the complement of a codeword is a codeword, the code cannot tell a half turn.
        transparent = bool((code.taps.sum(-1) % 2 == 1).all())
        self.distinct_turns = 2 if transparent else 4
        self.complement = int(bits_to_int(checks[index.bits :].sum(0).long() % 2))
        self.image = index.radix**index.segments / 2**index.bits
        turns = torch.tensor([[1.0, 0], [0, 1], [-1, 0], [0, -1]], device="cpu")
        alike = torch.tensor([1.0, 0, transparent, 0], device="cpu")
        for name, buffer in (("turns", turns), ("checks", checks), ("alike", alike)):
            self.register_buffer(name, buffer, persistent=False)

    def forward(
        self,
        heard: Heard,
        references: Tensor,
        code: Tensor | None,
        crc: Tensor,
        least: Tensor,
        checking: Checking = _HAND_SET,
    ) -> SoftCodeword:
        """Decode each term. `code` and `crc` are those of the step before.

        Without `code` every turn is decoded and the best one taken; with it, only the present one.
        The CRC is spent on terms whose evidence is above `least`.
        """
        turns, llr = torch.view_as_complex(self.turns), heard.llr.sum(1, keepdim=True)
        trust, valid, targets = self._heads(heard, turns, checking.digit_doubt)
        tried = self.distinct_turns if code is None else 1
        soft = self.code.decode(
            torch.view_as_real(llr[..., None, :] * turns[:tried, None]), self.wrap
        )
        best = torch.zeros_like(trust, dtype=torch.long)
        if code is None:
            code = soft.log_evidence.tile(4 // tried)
            scores = code + crc + references.sum(1, keepdim=True) + (1 - trust + valid).log()
            best = scores.argmax(-1, keepdim=True)
            order = (best + torch.arange(4, device=best.device)) % 4
            code, valid, targets, references = (
                part.take_along_dim(order, -1) for part in (code, valid, targets, references)
            )
        else:
            code = code.where(self.alike == 0, soft.log_evidence)
        extrinsic, information = (
            part.take_along_dim(best[..., None] % tried, -2)[..., 0, :] * (1 - 2 * (best // tried))
            for part in (soft.extrinsic.flatten(-2), soft.information)
        )
        bits = torch.view_as_real(llr * turns[best]).flatten(-2)
        partition = (bits.abs() / 2 - bits.abs().sigmoid().log()).sum(-1, keepdim=True)
        fit = (bits * ((bits + extrinsic) / 2).tanh()).sum(-1, keepdim=True) / 2
        entropy = (code[..., :1] + partition - fit).relu()
        evidence = heard.evidence.sum(1, keepdim=True) + partition - self.code.length * math.log(2)
        by_turn = code + references.sum(1, keepdim=True)

        # A half turn complements the codeword, which moves its syndrome.
        targets = targets ^ self.complement * (turns.real < 0)
        # Without the CRC in BCJR, the likeliest codeword stands for the share e^-entropy.
        hard, share = self._syndrome(information < 0, self.index.bits)[..., None], (-entropy).exp()
        every = torch.arange(self.syndromes, device=hard.device)
        chances = share * (hard == every) + (1 - share) / self.syndromes
        passes = ((targets == hard) * valid * self.alike).sum(-1, keepdim=True) > 0
        wanted = (entropy < checking.most_entropy) & ((entropy > checking.least_entropy) | ~passes)
        wanted &= trust > 0.5
        count = math.ceil(checking.share * entropy.shape[-2])
        wanted &= evidence + by_turn.logsumexp(-1, keepdim=True) > least
        weights = (by_turn + self.alike.log()).softmax(-1) * valid
        prior = (
            ((1 - trust) / self.syndromes).tile(self.syndromes).scatter_add(-1, targets, weights)
        )
        extrinsic, chances = self._checked(
            bits, prior, entropy.where(wanted, torch.inf), extrinsic, chances, count
        )

        passing = self.alike * self.syndromes * chances.gather(-1, targets) + (1 - self.alike)
        checked = (1 - trust + valid * passing).log()
        by_turn = by_turn + checked
        extrinsic = extrinsic * (by_turn.softmax(-1) * self.alike).sum(-1, keepdim=True)
        return SoftCodeword(
            turns[best],
            torch.view_as_complex(extrinsic.unflatten(-1, (-1, 2))),
            evidence + by_turn.logsumexp(-1, keepdim=True),
            by_turn,
            references,
            code,
            checked - (1 - trust + valid).log(),
            wanted.flatten(1).sum(1).clamp_max(count),
        )

    def _heads(self, heard: Heard, turns: Tensor, doubt: float) -> tuple[Tensor, Tensor, Tensor]:
        """The chance that the likeliest digits are right, and for each turn two things.

        They are that chance times the odds that a message gives these digits, and the syndrome
        that the rest of the message must then have.
        """
        activity, row = heard.activity.max(-1, keepdim=True)
        symbol = heard.pattern.gather(-1, row)
        sure = (symbol.real.abs() + symbol.imag.abs()).square() / (2 * activity)
        trust, symbol = (
            (1 - doubt) * sure.prod(1, keepdim=True).clamp_max(1),
            symbol * turns.conj(),
        )
        digits = 4 * row + 2 * (symbol.real < 0) + (symbol.imag < 0)
        head, in_image = self.index.invert(digits.permute(0, 2, 3, 1)[:, None])
        return trust, trust * in_image * self.image, self._syndrome(head, 0)

    def _syndrome(self, bits: Tensor, start: int) -> Tensor:
        checks = self.checks[start : start + bits.shape[-1]]
        return bits_to_int((bits.to(checks) @ checks).long() % 2)

    def _checked(
        self,
        bits: Tensor,
        prior: Tensor,
        entropy: Tensor,
        extrinsic: Tensor,
        chances: Tensor,
        count: int,
    ) -> tuple[Tensor, Tensor]:
        """The last two, renewed by `decode_checked` for `count` terms of least finite `entropy`."""
        if use_kernels(bits):  # elsewhere counting would wait for the device
            count = min(count, int(entropy.isfinite().sum(-2).max()))
        if count == 0 or self.syndromes == 1:
            return extrinsic, chances
        entropy, terms = entropy.topk(count, -2, largest=False)
        llr, priors = (part.take_along_dim(terms, -2).flatten(0, 2) for part in (bits, prior))
        checks = self.checks[self.index.bits :]
        results = decode_checked(self.code, llr.unflatten(-1, (-1, 2)), checks, priors, self.wrap)
        renewed = []
        for old, result in zip((extrinsic, chances), results, strict=True):
            places = terms.expand(-1, -1, -1, old.shape[-1])
            new = result.reshape(places.shape).where(entropy.isfinite(), old.gather(-2, places))
            renewed.append(old.scatter(-2, places, new))
        return renewed[0], renewed[1]
