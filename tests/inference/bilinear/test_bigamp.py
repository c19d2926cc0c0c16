import itertools

import numpy as np
import pytest
import torch

from diffura.inference.bilinear.bigamp import LLR_SCALE, STATISTICS, BiGAMP
from diffura.inference.fused.bigamp_kernel import FusedBiGAMP
from diffura.parameters import Response
from diffura.seeding import complex_normal, generator

QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)


def problem(terms, rows, length):
    source = generator("bigamp", terms)
    y = 2 * complex_normal((rows, length), source)
    noise = 0.5 + torch.rand(rows, length, generator=source)
    patterns = 0.5 * complex_normal((terms, rows), source)
    return y, noise, patterns, 0.8 * complex_normal((terms, length), source).sgn()


def table_two(y, n0, q, vq, r, vr, s, segments):
    """One step, element by element, as printed but for the clipped factors."""
    (rows, length), terms = y.shape, len(r)
    vs, new_s = np.zeros(y.shape), np.zeros_like(y)
    for m, t in np.ndindex(rows, length):
        vp_bar = sum(abs(q[m]) ** 2 * vr[:, t] + vq[m] * abs(r[:, t]) ** 2)
        vp = vp_bar + sum(vq[m] * vr[:, t])
        p = sum(q[m] * r[:, t]) - s[m, t] * vp_bar
        vz = 1 / (1 / vp + 1 / n0[m, t])
        z = vz * (p / vp + y[m, t] / n0[m, t])
        vs[m, t], new_s[m, t] = (1 - vz / vp) / vp, (z - p) / vp
    new_q, new_vq, new_r, new_vr = (np.zeros_like(each) for each in (q, vq, r, vr))
    for n, t in np.ndindex(terms, length):
        vx = 1 / sum(abs(q[:, n]) ** 2 * vs[:, t])
        x = r[n, t] * max(0, 1 - vx * sum(vq[:, n] * vs[:, t]))
        x += vx * sum(q[:, n].conj() * new_s[:, t])
        weights = np.exp(-(abs(QPSK - x) ** 2) / vx)
        new_r[n, t] = np.average(QPSK, weights=weights)
        new_vr[n, t] = np.average(abs(QPSK - new_r[n, t]) ** 2, weights=weights)
    a, va = np.zeros_like(q), np.zeros_like(vq)
    for m, n in np.ndindex(rows, terms):
        va[m, n] = 1 / sum(abs(r[n]) ** 2 * vs[m])
        a[m, n] = q[m, n] * max(0, 1 - va[m, n] * sum(vr[n] * vs[m]))
        a[m, n] += va[m, n] * sum(r[n].conj() * new_s[m])
    for n, segment in itertools.product(range(terms), np.split(np.arange(rows), segments)):
        words = np.array([symbol * unit for unit in np.eye(len(segment)) for symbol in QPSK])
        weights = np.exp(-(abs(words - a[segment, n]) ** 2 / va[segment, n]).sum(1))
        new_q[segment, n] = np.average(words, 0, weights)
        new_vq[segment, n] = np.average(abs(words - new_q[segment, n]) ** 2, 0, weights)
    return (new_q, new_vq, new_r, new_vr, new_s), a / va


def test_steps_equal_a_literal_table_two():
    y, noise, patterns, symbols = problem(3, 6, 5)
    y, patterns, symbols = (each.to(torch.complex128) for each in (y, patterns, symbols))
    run = BiGAMP(y, noise.double(), patterns, symbols, 2, torch.ones(3, 9).double())
    r = symbols.numpy()
    state = patterns.numpy().T, np.full((6, 3), 1 / 3), r, 1 - abs(r) ** 2, np.zeros((6, 5))
    for step in range(3):
        run.factorise(step)
        run.update_symbols()
        state, field = table_two(y.numpy(), noise.double().numpy(), *state, segments=2)
        np.testing.assert_allclose(run.pattern_llr.T, LLR_SCALE * field, atol=1e-9)
        np.testing.assert_allclose(run.patterns.T, state[0], atol=1e-9)
        np.testing.assert_allclose(run.pattern_variance.T, state[1], atol=1e-9)
        np.testing.assert_allclose(run.symbols, state[2], atol=1e-9)


def test_a_masked_term_leaves_the_others_as_they_would_be_without_it():
    response = Response(STATISTICS, 9, 0)
    response.assign(0.2)
    y, noise, patterns, symbols = problem(5, 6, 5)
    constants = 0.5 + 0.5 * torch.rand(3, 9, generator=generator("constants"))
    masked = BiGAMP(y, noise, patterns, symbols, 2, constants, torch.arange(5) < 3, response)
    alone = BiGAMP(y, noise, patterns[:3], symbols[:3], 2, constants, None, response)
    for step, run in itertools.product(range(3), (masked, alone)):
        run.factorise(step)
        run.update_symbols()
    torch.testing.assert_close(masked.patterns[:3], alone.patterns)
    torch.testing.assert_close(masked.symbols[:3], alone.symbols)


@pytest.mark.parametrize(
    ("terms", "segments", "width", "length"), [(7, 5, 44, 68), (1, 2, 16, 16), (18, 3, 5, 9)]
)
@pytest.mark.parametrize("adaptive", [False, True])
def test_the_kernel_agrees_with_torch(terms, segments, width, length, adaptive):
    start, response = problem(terms, segments * width, length), None
    if adaptive:
        start, response = (0.6 * start[0], *start[1:]), Response(STATISTICS, 9, 0)
        response.assign(0.5 * torch.randn(response.raw.shape, generator=generator("response")))
    constants = 0.5 + 0.5 * torch.rand(4, 9, generator=generator("constants"))
    prior = complex_normal((terms, length), generator("prior"))
    plain, tuned = (
        kind(*start, segments, constants, response=response) for kind in (BiGAMP, FusedBiGAMP)
    )
    for step, run in itertools.product(range(4), (plain, tuned)):
        run.factorise(step)
        run.update_symbols(prior if step == 1 else None)
    for name in ("patterns", "symbols", "symbol_llr", "pattern_llr", "pattern_cost"):
        torch.testing.assert_close(getattr(tuned, name), getattr(plain, name), atol=5e-3, rtol=1e-3)
