"""Blind levels of ODMA."""

import torch
from torch import Tensor

from diffura.codes.on_off import to_real
from diffura.inference.activity.on_off_levels import pattern_levels
from diffura.inference.on_off.beliefs import belief
from diffura.schemes.blind.levels import Levels
from diffura.schemes.odma.link import ODMALink
from diffura.schemes.odma.receiver import MAX_SNR


@torch.no_grad()
def estimate_levels(link: ODMALink, y: Tensor, gain: complex | None = None) -> Levels:
    """From the patterns' energies in y, complex [channel_uses, antennas].

    The code settles the gain's sign, if a generator has an even weight.
    """
    encoder, patterns, samples = link.encoder, link.encoder.patterns, y.mean(1)
    levels, amplitudes = encoder.amplitudes()
    amplitudes = amplitudes[levels].repeat_interleave(patterns.shifts)[: patterns.count]
    found = pattern_levels(patterns, samples, amplitudes.square(), gain)
    noise = found.noise * link.antennas
    if gain:
        return Levels(gain, noise, found.users)
    frame, amplitude = to_real(samples / found.gain), amplitudes[found.strongest, None]
    weight = amplitude / frame.square().mean().clamp_min(encoder.symbol_energy / MAX_SNR)
    field = weight * frame[patterns.positions(found.strongest)]
    both = belief(encoder.code, torch.stack([field, -field]), weight * amplitude)
    upright, turned = (both.energy + both.parity).clamp_min(0).sum(1).tolist()
    sign = 1 if upright >= turned else -1
    return Levels(sign * found.gain, noise, found.users, phase_is_guess=True)
