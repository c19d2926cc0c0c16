import pytest
import torch

from diffura.inference.bilinear.cluster_fits import fit_slots
from diffura.inference.bilinear.separation import sign
from diffura.kernels import plain_torch
from diffura.seeding import generator


def slots_with(words, count, noise, symbols=71, width=8):
    source = generator("slots", words)
    signs = sign(torch.randn(count, words, symbols, generator=source))
    signs[..., -1] = 1
    gains = 3 * torch.randn(count, words, width, generator=source)
    noisy = noise * torch.randn(count, symbols, width, generator=source)
    return signs.mT @ gains + noisy, signs, gains


@pytest.mark.parametrize("words", [1, 2, 3])
def test_without_noise_words_and_channels_are_exact(words):
    samples, signs, gains = slots_with(words, 20, 0.0)
    fits = fit_slots(samples, words, 2)
    match = (signs @ fits.signs.mT == 71).float()
    assert (match.sum(-1) == 1).all()
    assert torch.allclose(match @ fits.gains, gains, atol=1e-4)
    assert fits.statistic.max() < 1e-8


def test_the_statistic_of_noise_is_a_scaled_chi_square():
    statistic = fit_slots(slots_with(0, 500, 0.5**0.5)[0], 0, 1).statistic
    assert statistic.mean().item() == pytest.approx(1, abs=0.01)
    assert statistic.var().item() == pytest.approx(2 / 568, rel=0.2)


@pytest.mark.parametrize("words", [0, 1, 2, 3])
@pytest.mark.parametrize(
    ("symbols", "width", "refits"), [(71, 8, 0), (32, 2, 0), (201, 6, 0), (71, 8, 20)]
)
def test_the_kernel_agrees_with_torch(words, symbols, width, refits):
    samples = torch.cat([slots_with(n, 4, 0.7, symbols, width)[0] for n in range(5)])
    samples[0] = 0
    with torch.no_grad():
        compiled = fit_slots(samples, words, 4, refits)
        with plain_torch():
            plain = fit_slots(samples, words, 4, refits)
    assert torch.allclose(compiled.statistic, plain.statistic, rtol=1e-4)
    # Restarts that tie may name the words in another order.
    assert torch.equal(compiled.signs.sum(1), plain.signs.sum(1))
    assert torch.allclose(compiled.gains.sum(1), plain.gains.sum(1), atol=1e-4)


def printed_doubleton(slot, signs):
    """The statistic (29) after (26), (27) and Algorithm 2(a), if the clustering makes no error."""
    y = torch.view_as_complex(slot.unflatten(-1, (-1, 2)))
    folded = y.real.sign() * y
    total = y[-1].real.sign() * folded[signs[0] == signs[1]].mean(0)
    gains = torch.stack([(y[signs[a] > signs[1 - a]] + total).mean(0) / 2 for a in (0, 1)])
    return (y - signs.T.to(y.dtype) @ gains).abs().square().mean()


@torch.no_grad()
def test_the_printed_fold_leaves_more_behind_in_the_typical_slot_with_many_antennas():
    medians = []
    for antennas in (4, 32):
        samples, signs, _ = slots_with(2, 200, 0.5**0.5, width=2 * antennas)
        printed = torch.stack(list(map(printed_doubleton, samples, signs))).median().item()
        assert fit_slots(samples, 2, 10).statistic.median().item() == pytest.approx(
            printed, rel=0.05
        )
        assert fit_slots(samples, 2, 10, refits=1).statistic.median() < 1
        medians.append(printed)
    assert medians[1] - 1 > 4 * (medians[0] - 1)  # what is left beyond the noise
