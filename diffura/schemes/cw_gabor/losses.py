"""Losses. `sent` is int64 [frames, users, 1 + sections]: a block or sender, then its symbols."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from diffura.parameters import gate_loss
from diffura.schemes.cw_gabor.enhanced import Search
from diffura.schemes.cw_gabor.receiver import Support
from diffura.schemes.cw_gabor.sourced import Beliefs

#: Minus the log-odds around which symbols are scored: the edge of a list, far below even odds.
LIST_EDGE = 5.0


def _places(sent: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The index of every symbol sent into [frames, blocks or senders, sections, q]."""
    frames = torch.arange(len(sent), device=sent.device)[:, None, None]
    return (
        frames,
        sent[..., :1],
        torch.arange(sent.shape[-1] - 1, device=sent.device),
        sent[..., 1:],
    )


def _symbol_loss(log_odds: Tensor, sent: Tensor) -> Tensor:
    """A cross-entropy weighted towards `LIST_EDGE`, summed, over the number of sections."""
    truth = torch.zeros_like(log_odds)
    truth[_places(sent)] = 1
    weight = truth.clamp_min(math.exp(-LIST_EDGE))
    return cross_entropy(log_odds + LIST_EDGE, truth, weight, reduction="sum") / log_odds.shape[2]


def support_loss(support: Support, sent: Tensor, checks: int) -> Tensor:
    """Cross-entropy for AMP; for the threshold, the users lost and the false codewords let in."""
    soft = support.kept.soft
    lost = (1 - soft[_places(sent)].prod(-1)).sum(-1) + 1e-6
    # The tails of a soft gate are long, so the size of a list is counted on its square.
    log_words = soft.square().sum(-1).log().sum(-1) - checks * math.log(soft.shape[-1])
    # A false word needs a free place in the list: a soft minimum of the two counts.
    false = lost * torch.sigmoid(log_words.logsumexp(-1) - lost.log())
    return (_symbol_loss(support.log_odds, sent) + (lost + false).sum()) / sent[..., 0].numel()


def sourced_loss(beliefs: Beliefs, sent: Tensor) -> Tensor:
    """Cross-entropy of the active users' symbols and of who is active, and the gate's price."""
    active = torch.zeros_like(beliefs.activity).scatter(1, sent[..., 0], 1.0)
    # A user in a deep fade is lost whatever the constants are, and must not rule the gradient.
    symbols = torch.log1p(-beliefs.symbols[_places(sent)].sum(-1)).sum()
    activity = cross_entropy(beliefs.activity, active, reduction="none").log1p().sum()
    gate = gate_loss(beliefs.active.soft, active.bool()).sum()
    return (symbols + activity + gate) / sent[..., 0].numel()


def search_loss(search: Search, sent: Tensor) -> Tensor:
    """One block's summed loss, for its words `sent` [users, 1 + sections] led by their dictionary.

    The mean cross-entropy of the passes, each on the words not cancelled, and the gate's price.
    """
    losses = []
    for cancelled, log_odds in search.passes:
        left = sent[~(sent[:, None] == cancelled).all(-1).any(-1)]
        losses.append(_symbol_loss(log_odds[None], left[None]))
    right = (search.words[:, None] == sent).all(-1).any(-1)
    return torch.stack(losses).mean() + gate_loss(search.listed.soft, right).sum()
