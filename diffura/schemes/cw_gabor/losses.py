"""Losses. `sent` is int64 [frames, users, 1 + sections]: a block or sender, then its symbols."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import logsigmoid

from diffura.codes.reed_solomon_list import ListDecoder
from diffura.inference.activity.selection import EMPTY
from diffura.parameters import gate_loss
from diffura.schemes.cw_gabor.enhanced.candidates import among, symbol_places
from diffura.schemes.cw_gabor.enhanced.outcome import Searches
from diffura.schemes.cw_gabor.paper.sourced import Beliefs
from diffura.schemes.cw_gabor.paper.unsourced import Support, TestedCodewords

#: Minus the log-odds around which symbols are scored: the edge of a list, far below even odds.
LIST_EDGE = 5.0
CHERNOFF_SLOPES = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0)
CHERNOFF_SLACK = 2.3  #: the log of the factor by which `log_rank` overstates a rank near the limits
RANK_WIDTH = 1.2  #: of the soft step from found to lost, in the log of the rank
MARGIN_WIDTH = 1.5  #: of the soft step from a right to a wrong sourced codeword, in log-odds
ENTROPY_WEIGHT = 0.05


def _places(sent: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The index of every symbol sent into [frames, blocks or senders, sections, q]."""
    frames = torch.arange(len(sent), device=sent.device)[:, None, None]
    return (
        frames,
        sent[..., :1],
        torch.arange(sent.shape[-1] - 1, device=sent.device),
        sent[..., 1:],
    )


def _symbol_loss(log_odds: Tensor, words: Tensor, present: Tensor) -> Tensor:
    """Each block's cross-entropy, weighted towards `LIST_EDGE`, over the number of sections."""
    flat, (sections, size) = log_odds.flatten(1), log_odds.shape[2:]
    places = symbol_places(words.clamp_min(0), present.to(flat.dtype), size)
    truth = torch.zeros_like(flat).scatter_add(1, *places).clamp_max(1)
    weight = truth.clamp_min(math.exp(-LIST_EDGE))
    return cross_entropy(flat + LIST_EDGE, truth, weight, reduction="none").sum(1) / sections


def log_rank(rivals: Tensor, own: Tensor) -> Tensor:
    """Chernoff's bound on how many combinations of one rival a section score as well as `own`.

    `rivals` is [..., sections, symbols] and `own` [..., sections]. The logarithm [...] is returned.
    """
    slopes = own.new_tensor(CHERNOFF_SLOPES)
    return ((rivals - own[..., None])[..., None] * slopes).logsumexp(-2).sum(-2).amin(-1)


def outranked(log_odds: Tensor, sent: Tensor, outer: ListDecoder) -> Tensor:
    """About the chance that the list decoder loses each codeword sent, [frames, users].

    A codeword is lost if, in every pattern, one of its halves ranks below the combinations that the
    search keeps, or if a false codeword scores better. One combination in q^checks is a codeword.
    """
    code, places = outer.code, _places(sent)
    own = logsigmoid(log_odds[places])
    rivals = logsigmoid(log_odds.topk(outer.symbols).values)[places[:3]]
    halves = []
    for half, width in outer.halves():
        part = outer.positions[:, half.start : half.stop]
        halves.append(log_rank(rivals[:, :, part], own[..., part]) - math.log(width))
    beaten = log_rank(rivals, own) - code.checks * math.log(code.field.size)
    excess = beaten.maximum(torch.maximum(*halves).amin(-1))
    return torch.sigmoid((excess - CHERNOFF_SLACK) / RANK_WIDTH)


def support_loss(support: Support, sent: Tensor, outer: ListDecoder) -> Tensor:
    """The misses and false codewords to expect, per user. AMP is trained on the misses alone."""
    lost, soft = outranked(support.log_odds, sent, outer), support.kept.soft
    missed = (1 - (1 - lost.detach()) * soft[_places(sent)].prod(-1)).sum(-1)
    # The tails of a soft gate are long, so the size of a list is counted on its square.
    log_words = soft.square().sum(-1).log().sum(-1) - outer.code.checks * math.log(soft.shape[-1])
    # A false codeword needs a free place in the list.
    filled = -torch.expm1(-log_words.logsumexp(-1).clamp_max(20).exp() / missed.clamp_min(1))
    return ((lost - lost.detach()).sum() + (missed * (1 + filled)).sum()) / lost.numel()


def codeword_test_loss(tested: TestedCodewords, sent: Tensor) -> Tensor:
    """The cross-entropy of all candidates, summed; `sent` is [blocks, most, 1 + sections]."""
    words, log_odds = tested
    truth, held = among(words, sent[..., 1:]).to(log_odds.dtype), log_odds > -math.inf
    return cross_entropy(log_odds.masked_fill(~held, 0), truth, held.to(truth), reduction="sum")


def word_margin(beliefs: Tensor, words: Tensor, dimension: int) -> Tensor:
    """Positive where the `dimension` most reliable symbols are right, and so give the codeword.

    `beliefs` holds log-probabilities [..., sections, q], and `words` is int64 [..., sections].
    """
    own = words[..., None]
    log_odds = beliefs.gather(-1, own)[..., 0] - beliefs.scatter(-1, own, -1e4).logsumexp(-1)
    falling = log_odds.sort(descending=True).values
    return falling[..., dimension - 1] + falling[..., -1].clamp_max(0)


def sourced_loss(beliefs: Beliefs, sent: Tensor, dimension: int) -> Tensor:
    """The share of wrong codewords, with a little cross-entropy and the gate's price."""
    margin = word_margin(beliefs.symbols[_places(sent)[:2]][:, :, 0], sent[..., 1:], dimension)
    active = torch.zeros_like(beliefs.activity).scatter(1, sent[..., 0], 1.0)
    # A user in a deep fade is lost whatever the constants are, and must not rule the gradient.
    symbols = torch.log1p(-beliefs.symbols[_places(sent)].sum(-1)).sum()
    activity = cross_entropy(beliefs.activity, active, reduction="none").log1p().sum()
    gate = gate_loss(beliefs.active.soft, active.bool()).sum()
    wrong = torch.sigmoid(-margin / MARGIN_WIDTH).mean()
    return wrong + ENTROPY_WEIGHT * (symbols + activity + gate) / margin.numel()


def search_loss(search: Searches, sent: Tensor) -> Tensor:
    """The loss of all blocks, summed, for their codewords `sent`, [blocks, most, 1 + sections].

    The mean cross-entropy of a block's passes, each on the codewords not cancelled, and the gate's
    price.
    """
    losses = []
    for blocks, (cancelled, log_odds) in zip(search.searched, search.passes, strict=True):
        words = sent[blocks]
        present = (words[..., 0] != EMPTY) & ~among(words, cancelled)
        losses.append(_symbol_loss(log_odds, words, present))
    blocks, entropy = torch.cat(search.searched), torch.cat(losses)
    passes = entropy.new_zeros(len(sent)).index_add(0, blocks, torch.ones_like(entropy))
    gate = gate_loss(search.listed.soft, among(search.words, sent))
    return (entropy / passes[blocks]).sum() + (gate * (search.words[..., 0] != EMPTY)).sum()
