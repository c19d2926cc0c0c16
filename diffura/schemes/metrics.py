"""Measures that several schemes report: who was found, and how well the channels are known."""

import torch
from torch import Tensor

from diffura.bits import bits_to_int
from diffura.bits import same_messages as same_messages
from diffura.schemes.link import Ratio


def word_labels(bits: Tensor) -> Tensor:
    """0/1 [..., words, bits] -> int64 [..., words] below `words`, equal for equal words alone.

    It sorts, so that memory grows with the words and not with their square.
    """
    label = torch.zeros_like(bits[..., 0])
    for chunk in bits.split(40, -1):  # with a label of 23 bits, that fills an int64
        keys, order = (label << 40 | bits_to_int(chunk)).sort(-1)
        label = label.scatter(-1, order, (keys.diff(prepend=keys[..., :1]) != 0).cumsum(-1))
    return label


def nearest_channel_nmse(estimates: Tensor, valid: Tensor, gains: Tensor) -> Ratio:
    """The mean over the estimates of |g - estimate|² / |g|², where g is the nearest true channel.

    `estimates` is complex [frames, list, antennas], `valid` bool [frames, list] and `gains` complex
    [frames, users, antennas]. A user with no estimate costs nothing.
    """
    flat = [torch.view_as_real(g.to(torch.complex128)).flatten(-2) for g in (estimates, gains)]
    distance, nearest = torch.cdist(flat[0], flat[1]).min(-1)
    energy = flat[1].square().sum(-1).gather(1, nearest)
    return Ratio(torch.where(valid, distance.square() / energy, 0).sum(-1), valid.sum(-1))


def sent_channel_nmse(estimates: Tensor, valid: Tensor, gains: Tensor) -> Ratio:
    """The mean over the users of |g - estimate|² / |g|², with the estimate nearest to each g.

    The arguments are those of `nearest_channel_nmse`. Zero counts as an estimate, so a user who
    was missed costs up to 1, and a false entry costs nothing.
    """
    listed = torch.nn.functional.pad(torch.where(valid[..., None], estimates, 0), (0, 0, 0, 1))
    flat = [torch.view_as_real(g.to(torch.complex128)).flatten(-2) for g in (gains, listed)]
    error, energy = torch.cdist(flat[0], flat[1]).amin(-1).square(), flat[0].square().sum(-1)
    return Ratio(torch.where(energy > 0, error / energy, 0).sum(-1), (energy > 0).sum(-1))


def matched_channel_nmse(estimates: Tensor, matches: Tensor, gains: Tensor) -> Ratio:
    """The energy of the error over that of the channels, for the users that have an estimate.

    `matches` is bool [frames, list, users], such as `same_messages(...) & valid[..., None]`. A user
    that matches several entries takes the first.
    """
    first = matches & (matches.cumsum(1) == 1)
    error = (first.mT.to(gains.dtype) @ estimates.to(gains.dtype) - gains).abs().square().sum(-1)
    found = first.any(1)
    return Ratio((error * found).sum(-1), (gains.abs().square().sum(-1) * found).sum(-1))
