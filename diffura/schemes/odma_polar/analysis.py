"""The code's error rate for one user, and the rounds of cancellation that it predicts."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from diffura import seeding
from diffura.analysis.table import Row, Table
from diffura.conventions import noise_variance
from diffura.errors import require_int
from diffura.kernels import flush_denormals
from diffura.schemes.metrics import same_messages
from diffura.schemes.odma_polar.link import ODMAPolarLink

#: The SNRs of the code's curve, in dB above the one at which capacity equals its rate.
OFFSETS_DB = np.arange(-2.5, 5.1, 0.5)
MAX_WORDS = 100_000


@torch.no_grad()
@flush_denormals()
def cancellation(
    link: ODMAPolarLink, ebn0_db: float | Sequence[float], words: int, frames: int, seed: int = 0
) -> list[Table]:
    """The prediction takes the patterns as known, and the users that are left as white noise."""
    require_int("analyses.cancellation.words", words, 1, MAX_WORDS)
    require_int("analyses.cancellation.frames", frames)
    code = link.encoder.code
    snrs_db = OFFSETS_DB + 10 * math.log10(4 ** (code.message_bits / code.length) - 1)
    rates = [_word_error_rate(link, snr_db, words, seed) for snr_db in snrs_db]
    curve: list[Row] = [
        {"snr_db": round(float(snr_db), 2), "words": words, "word_error_rate": rate}
        for snr_db, rate in zip(snrs_db, rates, strict=True)
    ]
    rows: list[Row] = []
    for point in ebn0_db if isinstance(ebn0_db, Sequence) else [ebn0_db]:
        simulated = np.mean([_simulated(link, point, index, seed) for index in range(frames)], 0)
        pairs = zip(_predicted(link, point, snrs_db, rates), simulated.tolist(), strict=True)
        rows += [
            {"ebn0_db": point, "round": step + 1, "predicted": first, "simulated": second}
            for step, (first, second) in enumerate(pairs)
        ]
    title = f"The share of {link.users} users that is left, over {frames} frames"
    return [
        Table("One user's polar code", curve, "snr_db", ("word_error_rate",), log_y=True),
        Table(title, rows, "round", ("predicted", "simulated"), "ebn0_db"),
    ]


def _word_error_rate(link: ODMAPolarLink, snr_db: float, words: int, seed: int) -> float:
    code, source, snr = link.encoder.code, seeding.generator(seed, "code"), 10 ** (snr_db / 10)
    errors = 0
    for start in range(0, words, 256):
        bits = seeding.random_bits((min(256, words - start), code.message_bits), source)
        noise = torch.randn(len(bits), code.length, generator=source, device="cpu")
        bits, noise = bits.to(link.device), noise.to(link.device)
        llr = 2 * snr * (1 - 2 * code.encode(bits)) + 2 * math.sqrt(snr) * noise
        errors += int((link.receiver.decoder(llr).bits != bits).any(1).sum())
    return errors / words


def _predicted(
    link: ODMAPolarLink, ebn0_db: float, snrs_db: np.ndarray, rates: list[float]
) -> list[float]:
    encoder = link.encoder
    powers = encoder.amplitudes[: len(encoder.design.powers_db)].square().cpu().numpy()
    others = (link.users - 1) * encoder.code.length / (2 * link.channel_uses)  # at a position
    noise, left, shares = noise_variance(ebn0_db) / (2 * link.antennas), np.ones(len(powers)), []
    for _ in range(link.receiver.steps):
        sinr = powers / (noise + others * (powers * left).mean())
        left = np.minimum(left, np.interp(10 * np.log10(sinr), snrs_db, rates))
        shares.append(float(left.mean()))
    return shares


def _simulated(link: ODMAPolarLink, ebn0_db: float, index: int, seed: int) -> list[float]:
    frame, receiver = link.simulate(ebn0_db, [index], seed), link.receiver
    left, shares = torch.ones_like(frame.bits[0, :, 0]).bool(), []
    left = left if frame.active is None else frame.active[0]
    for each in receiver.unroll(frame.y, frame.n0):
        left = left & ~same_messages(each.bits[each.accepted], frame.bits[0]).any(0)
        shares.append(int(left.sum()) / link.users)
    return shares + shares[-1:] * (receiver.steps - len(shares))
