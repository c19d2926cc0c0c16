import itertools

import torch

from diffura.inference.bilinear.separation import (
    detect_signs,
    extract_sources,
    fit_sources,
    sign,
    whiten,
)
from diffura.seeding import generator


def mixture(sources, dimensions, noise=0.5):
    source = generator("mixture", sources)
    signs = sign(torch.randn(sources, 80, generator=source))
    gains = 4 * torch.randn(sources, dimensions, generator=source)
    return (
        signs.T @ gains + noise**0.5 * torch.randn(80, dimensions, generator=source),
        signs,
        gains,
    )


def test_detection_equals_a_search_over_all_signs():
    samples, _, gains = mixture(3, 2, noise=20)
    choices = [torch.tensor(each) for each in itertools.product([-1.0, 1.0], repeat=3)]
    best = [min(choices, key=lambda signs: (sample - signs @ gains).norm()) for sample in samples]
    assert torch.equal(detect_signs(samples, gains), torch.stack(best, 1))


def test_whitening_counts_the_sources():
    whitened = whiten(mixture(3, 8)[0][None], 0.5)
    assert whitened.signal.sum() == 3
    top = whitened.white[0, :, -3:]
    assert torch.allclose(top.T @ top / 80, torch.eye(3), atol=0.02)


def test_filters_find_every_source():
    samples, signs, _ = mixture(4, 8)
    white = whiten(samples[None], 0.5).white[0, :, -4:]
    starts = torch.randn(32, 4, generator=generator("starts"))
    filters = extract_sources(white, starts, torch.full((8,), 2.0), torch.full((8,), 0.7))
    assert ((sign(filters @ white.T) @ signs.T).abs().amax(0) == 80).all()


def test_the_joint_fit_mends_more_sources_than_dimensions():
    noise, signs, gains = mixture(3, 2)
    noise -= signs.T @ gains
    samples = signs.T @ torch.tensor([[9.0, 0], [0, 6], [3, 3]]) + noise / 5
    start = signs.clone()
    start[:, :8] = 1
    found, rest = fit_sources(samples, start, 4)
    assert torch.equal(found, signs)
    assert rest.square().mean() < 0.03
