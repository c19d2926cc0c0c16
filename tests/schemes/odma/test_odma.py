import math
from functools import partial

import pytest
import torch

from diffura.bits import bits_to_int, int_to_bits
from diffura.channels import AWGN
from diffura.codes.on_off import to_real
from diffura.codes.tail_biting import TailBitingCode
from diffura.inference.on_off.beliefs import belief, likeliest_word
from diffura.inference.on_off.candidates import best, common_shift
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.metrics import same_messages
from diffura.schemes.odma import ODMAReceiver, assemble
from diffura.seeding import generator, random_bits

TOY = {"message_bits": 40, "channel_uses": 900, "pattern_bits": 10, "generators": [25, 33, 37]}


def toy(users, antennas=1, receiver=(), **keys):
    made = partial(ODMAReceiver, **dict(receiver))
    return assemble(users=users, channel=AWGN(antennas), receiver=made, **TOY | keys)


def found(link, frames):
    decoded = link.receive(frames)
    return (same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]).any(1)


def test_a_word_is_its_codeword_on_its_pattern_and_the_mean_energy_is_exact():
    encoder = toy(4, powers_db=[0, 6], shares=[0.7, 0.3]).encoder
    bits = torch.cat([int_to_bits(torch.arange(1024), 10), random_bits((1024, 30), generator())], 1)
    x = to_real(encoder(bits[None]))[0].detach()
    energies = x.square().sum(1)
    assert energies.mean() == pytest.approx(40, rel=1e-5)
    assert energies.max() / energies.min() == pytest.approx(10**0.6, rel=1e-4)
    assert (energies > 40).float().mean() == pytest.approx(0.3, abs=0.01)
    sent = x.gather(1, encoder.patterns.positions(bits_to_int(bits[:, :10])))
    assert torch.equal(sent < 0, encoder.code(bits[:, 10:]).flatten(1).bool())
    assert (x != 0).sum(1).eq(90).all()
    torch.testing.assert_close(encoder.summed(bits[None, :9])[0], x[:9].sum(0))


def test_beliefs_are_those_of_all_codewords_written_out():
    code = TailBitingCode([5, 7, 7], 12).double()
    code.decode = lambda llr, wrap: TailBitingCode.decode(code, llr, None)  # from every start
    signs = 1.0 - 2 * code(int_to_bits(torch.arange(4096), 12)).flatten(1).double()
    snr = 0.6 + torch.rand(5, 36, generator=generator("snr")).double()
    field = snr * signs[100:105] + snr.sqrt() * torch.randn(5, 36, generator=generator("noise"))
    terms = field[:, None] * signs - snr[:, None] / 2  # [patterns, codewords, samples]
    whole = terms.sum(-1).logsumexp(1)
    without = (terms.sum(-1, keepdim=True) - terms).logsumexp(1)
    ours = belief(code, field, snr)
    torch.testing.assert_close(ours.energy + ours.parity, whole - 12 * math.log(2))
    torch.testing.assert_close(ours.own, whole[:, None] - without)
    bits, part = likeliest_word(code, field, snr)
    assert torch.equal(bits_to_int(bits), terms.sum(-1).argmax(1))
    torch.testing.assert_close(part, terms.sum(-1).amax(1) - 12 * math.log(2))


@pytest.mark.parametrize("count", [5, 200])
def test_the_search_by_groups_finds_the_largest_scores(count):
    scores = torch.randn(3, 4096, generator=generator("scores"))
    assert torch.equal(best(scores, count), scores.topk(count).indices.sort().values)


def test_the_shift_makes_the_probabilities_sum_to_the_users():
    odds, others = 3 * torch.randn(2, 80, generator=generator("odds")), torch.tensor([0.0, 30.0])
    shift = common_shift(odds, others, 30)
    total = (odds + shift).sigmoid().sum(1) + others * shift[:, 0].exp()
    assert total.tolist() == pytest.approx([30, 30], abs=0.5)


def test_a_torch_batch_lists_what_the_kernels_list_frame_by_frame():
    link = toy(20, powers_db=[0, 2])
    frames = link.simulate(3.0, range(4))
    tuned = found(link, frames)
    with plain_torch():
        assert (found(link, frames) != tuned).sum() <= 1
    assert tuned.float().mean() > 0.85


def test_cancellation_decodes_a_load_that_one_step_cannot():
    frames = toy(30, pattern_bits=12).simulate(5.0, range(3))
    assert found(toy(30, pattern_bits=12, receiver={"steps": 1}), frames).float().mean() < 0.7
    assert found(toy(30, pattern_bits=12), frames).float().mean() > 0.95


def test_a_receiver_that_is_told_of_too_many_users_makes_none_up():
    frames = toy(5, powers_db=[0]).simulate(6.0, range(3))
    link = toy(25, powers_db=[0])
    assert link.receive(frames).valid.sum(1).tolist() == [5, 5, 5]
    assert found(link, frames).all()


def test_antennas_add_their_gain():
    link = toy(8, antennas=8)
    assert found(link, link.simulate(-4.0, range(2))).float().mean() > 0.9


def test_the_gradients_of_the_receiver_are_its_finite_differences():
    link = toy(12, receiver={"unroll_steps": 2}, powers_db=[0]).double()
    frames = link.simulate(2.0, [0], stream="train")
    link.loss(frames).backward()
    for name, part in learnables(link.receiver).items():
        if name.startswith("encoder"):
            continue
        place = 1 if part.per_step else ()  # the last step: no choice of a pool comes after it
        assert part.raw.grad[place] != 0, name
        if name in ("step.damping", "step.extrinsic_gain", "step.odds_gain"):
            ends = []
            for change in (1e-5, -2e-5):
                part.raw.data[place] += change
                ends.append(link.receiver.unroll(frames.y, frames.n0).signals[-1])
            part.raw.data[place] += 1e-5
            signal = link.receiver.unroll(frames.y, frames.n0).signals[-1]
            (exact,) = torch.autograd.grad(signal.square().sum(), part.raw)
            numeric = (ends[0].square().sum() - ends[1].square().sum()).item() / 2e-5
            assert exact[place].item() == pytest.approx(numeric, rel=1e-3), name


def test_the_summed_moments_are_those_of_two_scatters():
    patterns, source = toy(4).encoder.patterns, generator("moments")
    index = torch.randint(1024, (2, 30), generator=source)
    mean, variance = torch.randn(2, 2, 30, 90, generator=source)
    mean[:, :9, :5] = variance[:, :9, :5] = mean[:, :3] = variance[:, 1:4] = 0
    with torch.no_grad():
        sums = patterns.moments(index, mean, variance)
    for total, values in zip(sums, (mean, variance), strict=True):
        torch.testing.assert_close(total, patterns.superpose(patterns.positions(index), values))


def test_an_untrained_response_changes_nothing_and_a_trained_one_keeps_frames_apart():
    plain, link = toy(20), toy(20, receiver={"adaptive": True})
    frames = link.simulate(3.0, range(2))
    before = plain.receiver.rehearse(frames.y, frames.n0)
    assert all(map(torch.equal, link.receiver.rehearse(frames.y, frames.n0), before))
    link.receiver.step.response.raw.data += 0.3
    signal, work = link.receiver.rehearse(frames.y, frames.n0)
    assert (work != before[1]).all()
    with plain_torch():
        together = link.receiver.rehearse(frames.y, frames.n0)
    torch.testing.assert_close(together, (signal, work), atol=0.02, rtol=0.01)


def test_the_loss_prices_the_decoding_of_hopeless_patterns():
    link = toy(6, receiver={"least_odds": -9.0, "pool": 30, "steps": 3}).requires_grad_(False)
    least = link.receiver.step.least_odds.requires_grad_()
    link.loss(link.simulate(3.0, range(4), stream="train")).backward()
    assert least.raw.grad.sum() < 0
