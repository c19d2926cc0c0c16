"""The enhanced receiver's bilinear AMP, and its list decoding."""

import itertools
import math
from dataclasses import replace

import pytest
import torch

import diffura
from diffura.bits import int_to_bits
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.codes.ldpc_decoder import LdpcDecoder
from diffura.errors import DiffuraWarning
from diffura.inference.mimo.bilinear_state import activity
from diffura.inference.mimo.detection import modulate
from diffura.inference.mimo.list_decoding import OwnSamples, list_decode
from diffura.iteration import iterate
from diffura.kernels import plain_torch
from diffura.schemes.cs_ldpc.enhanced.focus import focused_pass
from diffura.seeding import complex_normal, generator

SMALL = (
    "scheme=cs_ldpc receiver=enhanced users=40 scheme.message_bits=40 scheme.preamble_bits=8 "
    "scheme.preamble_length=32 scheme.channel_uses=112 scheme.modulation=qpsk channel.antennas=24 "
    "receiver.steps=8 receiver.crowd.tries=4 receiver.crowd.spare=4"
)


def build(words=""):
    return diffura.build(*SMALL.split(), *words.split())


def lists(decoded):
    pairs = zip(decoded.bits, decoded.valid, strict=True)
    return [sorted(bits[valid].tolist()) for bits, valid in pairs]


@pytest.mark.parametrize("focus_users", ["null", 40])
@torch.no_grad()
def test_more_users_than_preamble_rows_are_separated_even_three_on_a_preamble(focus_users):
    link = build(f"receiver.crowd.focus_users={focus_users}")
    frames = link.simulate(4.0, range(3), seed=2)
    frames.bits[0, :3, :8] = int_to_bits(torch.tensor(9), 8)
    frames.gains[1, 5:] *= 0.01
    frames.gains[2] *= 0.01
    signal = link.channel.superpose(link.encoder(frames.bits), frames.gains)
    frames = replace(frames, y=link.channel.add_noise(signal, frames.n0, generator(2)))
    sent = [sorted(frames.bits[0].tolist()), sorted(frames.bits[1, :5].tolist()), []]
    assert link.receiver.form == "bilinear_amp" and lists(link.receive(frames)) == sent
    with plain_torch(), torch.device("meta"):
        assert lists(link.receive(frames)) == sent


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@torch.no_grad()
def test_the_llrs_and_channel_variances_mean_what_they_say(modulation):
    link = build(f"scheme.modulation={modulation} scheme.preamble_length=48 users=24")
    frames, encoder = link.simulate(-5.0, range(4)), link.encoder
    sent, passes = encoder.window(frames.bits), link.receiver.outer_loop(frames.n0)
    _, state = passes.start(frames.y)
    for index in range(4):
        state = passes.amp(state, index)
    same = state.candidates.preambles[..., None] == sent[:, None]
    single = state.candidates.valid & (same.sum(-1) == 1)
    frame, entry, user = (same & single[..., None]).nonzero().unbind(1)
    llr = state.candidates.symbols[frame, entry] * (
        1 - 2 * encoder.codewords(frames.bits)[frame, user]
    )
    assert 0.85 < llr.var(1).mean() / (2 * llr.mean()) < 1.15
    error = (state.channels.mean[frame, entry] - frames.gains[frame, user]).abs().square().mean()
    assert 0.85 < error / state.channels.variance[frame, entry].mean() < 1.15


@torch.no_grad()
def test_resting_users_leave_the_others_what_steps_of_everyone_would():
    link = build("scheme.preamble_length=48 scheme.channel_uses=240 users=24")
    frames = link.simulate(-5.0, range(2))
    passes = link.receiver.outer_loop(frames.n0)
    state = iterate(passes.amp, passes.start(frames.y)[1], 8)
    clear = state.posterior.abs().amin(-1) > 4
    late = clear & (state.candidates.preambles % 3 == 0)
    names = ("data_field", "data_precision", "symbols", "past_symbols", "past_gains")
    forgotten = {name: getattr(state.candidates, name) * ~late[..., None] for name in names}
    state = state._replace(
        candidates=state.candidates._replace(**forgotten),
        posterior=state.posterior * ~late[..., None],
    )

    def by_preamble(state):
        users, gains = state.candidates, activity(state.candidates) * state.channels.mean
        places = users.preambles[..., None].expand(gains.shape)
        return gains.new_zeros(2, 256, 24).scatter_add(1, places, gains)

    sizes = []
    passes.amp.register_forward_hook(lambda *given: sizes.append(given[2].posterior.shape[1]))
    focused = focused_pass(passes.amp, state, clear & ~late, -5.0, None)
    assert late.sum() > 6 and len(sizes) == 8 and sizes[5] < 0.7 * sizes[0]
    assert torch.equal(focused.frame.y, frames.y)
    assert torch.equal(focused.candidates.valid.sum(1), state.candidates.valid.sum(1))
    whole = iterate(passes.amp, state, 8)
    gap = (by_preamble(focused) - by_preamble(whole)).abs().square().sum() / (2 * 24 * 24)
    assert gap < 0.02 * whole.channels.variance[clear].mean()


def test_focus_begins_at_its_load_and_has_its_own_counts():
    loads = [build(f"receiver.crowd.focus_users={least}") for least in (40, 41, "null")]
    assert [link.receiver.revision for link in loads] == [6, 4, 4]


@torch.no_grad()
def test_list_decoding_gives_the_codeword_and_about_the_odds_of_brute_force():
    code, source, n0 = LdpcCode(grow_parity_check(32, 10, [2, 3])), generator("verdicts"), 8.0
    signs = 1 - 2.0 * code.encode(torch.tensor(list(itertools.product((0, 1), repeat=10))))
    x = torch.cat([torch.full((1024, 1), 3.0), modulate(signs, 2)], 1)  # after one pilot
    y = x[:40, :, None] * complex_normal((40, 1, 16), source)
    y = y + math.sqrt(n0) * complex_normal(y.shape, source)
    covariance = x[:, :, None] * x[:, None].conj() / n0 + torch.eye(17)
    gain = torch.eye(17) - covariance.inverse()
    fits = torch.einsum("wst,ets->ew", gain, y @ y.mH).real / n0 - 16 * covariance.logdet().real
    best = fits.max(1)
    silence = torch.full((40, 1), math.log(1024))
    odds = best.values - torch.cat([fits.sort().values[:, :-1], silence], 1).logsumexp(1)

    alone = OwnSamples.of(y[:, 1:] / n0, 3 * y[:, :1] / n0, torch.full((40, 1, 1), 1 + 25 / n0), 2)
    torch.testing.assert_close(alone.fit(signs.expand(40, -1, -1)), fits, rtol=1e-3, atol=1e-2)
    llr = alone.llr(torch.zeros(40, 1, 32))[:, 0]
    word, found = list_decode(alone, LdpcDecoder(code, 6), llr, llr, 8, 0.0)
    assert torch.equal(word, signs[best.indices])
    assert (odds < 1).any() and (found.sigmoid() - odds.sigmoid()).abs().mean() < 0.1


@pytest.mark.parametrize("loss_passes", [1, 2])
def test_the_loss_reaches_every_constant(loss_passes):
    link = build(f"users=12 receiver.steps=3 receiver.loss_passes={loss_passes}")
    link.loss(link.simulate(-6.0, range(2))).backward()
    for name, parameter in link.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.any(), name


def test_the_method_is_a_key_and_no_prior_changes_it():
    def form(words):
        return build(words).receiver.form

    assert form("receiver.detector.components=2") == "bilinear_amp"
    assert form("channel.antennas=8 receiver.method=bilinear_amp") == "bilinear_amp"
    for words in ("channel.antennas=23", "receiver.method=lmmse"):
        with pytest.warns(DiffuraWarning, match=r"receiver\.crowd\.\* has no effect"):
            assert form(words) == "lmmse"
    for key in ("tries", "focus_users", "margin"):
        with pytest.raises(diffura.DiffuraError, match=rf"receiver\.crowd\.{key}"):
            build(f"receiver.crowd.{key}=-1")
