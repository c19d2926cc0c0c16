from collections import Counter
from dataclasses import replace

import pytest
import torch

from diffura import DiffuraError
from diffura.channels import Rayleigh
from diffura.inference.bilinear.cluster_fits import fit_slots
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.tanner import (
    Additions,
    EnhancedReceiver,
    IdealPeeling,
    KnownChannels,
    PeelingReceiver,
    Search,
    SlotGraph,
    TannerEncoder,
    TannerLink,
)
from diffura.schemes.tanner.graph import words_of
from diffura.schemes.tanner.paper.losses import peeling_loss

SNR_0_DB = 16.08
BLIND = [PeelingReceiver, EnhancedReceiver]


def link_of(users, receiver=PeelingReceiver, graph=None, antennas=4, **settings):
    graph = graph or SlotGraph()
    built = receiver(graph, antennas, users, **settings)
    return TannerLink(TannerEncoder(graph), Rayleigh(antennas), built, users)


def lists(decoded):
    return [words_of(bits[valid]) for bits, valid in zip(decoded.bits, decoded.valid, strict=True)]


def errors(link, ebn0_db=SNR_0_DB, count=4):
    """Missed plus false words for each user."""
    frames = link.simulate(ebn0_db, range(count), seed=1)
    pairs = zip(lists(link.receive(frames)), map(words_of, frames.bits), strict=True)
    return sum(len({*listed} ^ {*sent}) for listed, sent in pairs) / (count * link.users)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_ideal_peeling_leaves_the_core_and_known_channels_match_it(order):
    link = link_of(30 * order, IdealPeeling, order=order)
    frames, slot_map = link.simulate(30, range(3)), link.encoder.graph.slot_map()
    known = link_of(30 * order, KnownChannels, order=order).receive(frames)
    for ideal, told, bits in zip(
        lists(link.receive(frames)), lists(known), frames.bits, strict=True
    ):
        core = set(words_of(bits))
        for _ in range(link.users):
            load = Counter(slot for word in core for slot in slot_map(word))
            core = {word for word in core if all(load[slot] > order for slot in slot_map(word))}
        assert set(ideal) == set(told) == set(words_of(bits)) - core


def test_a_higher_order_carries_more_users():
    assert errors(link_of(40, order=1)) > 0.3
    assert errors(link_of(40, order=2)) < 0.03
    assert errors(link_of(60, order=2)) > 0.15
    assert errors(link_of(56, threshold=3, additions=Additions(check_pattern=True))) < 0.02


def test_the_list_is_capped_only_if_asked():
    frames = link_of(56).simulate(SNR_0_DB, range(3))
    capped = lists(link_of(56).receive(frames))
    whole = lists(link_of(56, additions=Additions(cap_list=False)).receive(frames))
    assert capped == [words[:56] for words in whole] != whole


def test_only_slots_that_changed_are_fitted_again():
    link = link_of(1)
    frames, fitted = link.simulate(SNR_0_DB, [0]), Counter()

    def counting(peeling, rows, samples, words, wanted):
        fitted[words] += int(wanted.sum())
        return link.receiver.estimate(peeling, rows, samples, words, wanted)

    link.receiver.peel(link.receiver.slots(frames.y, frames.n0), counting)
    assert +fitted == {0: 40 + 3, 1: 3}


def peeled_one_by_one(receiver, slots):
    """Algorithm 2 on one frame, with Python's sets and integers."""
    slot_map, found, used = receiver.graph.slot_map(), set(), {}
    for limits in zip(*(each.value().tolist() for each in receiver.thresholds()), strict=True):
        due = range(len(slots))
        while due:
            changed = set()
            for slot in due:
                for words in range(0 if slot in changed else used.get(slot, 4)):
                    signs, gains, statistic = fit_slots(slots[slot, None], words, 10)
                    if statistic <= limits[words]:
                        used[slot] = words or used.get(slot, 4)
                        for word, gain in zip(signs[0], gains[0], strict=True):
                            (number,) = words_of(word[:-1] > 0)
                            found.add(number)
                            for at in slot_map(number):
                                slots[at] -= word[:, None] * gain
                                changed.add(at)
                                used.pop(at, None)
                        break
            due = sorted(changed)
    return found


@torch.no_grad()
def test_a_batch_is_peeled_as_each_frame_would_be_slot_by_slot():
    graph, additions = SlotGraph(30, 14, {2: 0.5, 3: 0.5}), Additions(cap_list=False, budget=1000)
    link = link_of(18, graph=graph, threshold=[1.3, 2.5], steps=2, additions=additions)
    frames = link.simulate(14, range(6))
    slots = link.receiver.slots(frames.y, frames.n0)
    expected = [peeled_one_by_one(link.receiver, each) for each in slots]
    assert list(map(set, lists(link.receive(frames)))) == expected
    assert set().union(*expected) - set(words_of(frames.bits))  # false words are part of it


def test_kernels_torch_and_double_precision_give_the_same_lists():
    link = link_of(30)
    frames = link.simulate(SNR_0_DB, range(2))
    compiled = lists(link.receive(frames))
    with plain_torch():
        assert lists(link.receive(frames)) == compiled
    assert lists(link.double().receive(frames)) == compiled


@pytest.mark.parametrize(("slots", "users"), [(12, 30), (130, 20)])
def test_the_enhanced_receiver_finds_the_same_words_in_a_padded_batch(slots, users):
    link = link_of(users, EnhancedReceiver, SlotGraph(40, slots, {2: 0.3, 3: 0.7}), antennas=3)
    frames = link.simulate(20, range(2))
    frames = replace(frames, y=torch.cat([0 * frames.y[:1], frames.y]))  # leaves at once
    expected = [set(), *(set(words_of(bits)) for bits in frames.bits)]
    assert list(map(set, lists(link.receive(frames)))) == expected
    with plain_torch():
        assert list(map(set, lists(link.receive(frames)))) == expected


@pytest.mark.parametrize("receiver", BLIND)
def test_a_loss_is_the_mean_of_those_of_its_frames(receiver):
    link = link_of(14, receiver, SlotGraph(30, 12))
    link.encoder.graph.requires_grad_(False)
    together, *apart = (link.loss(link.simulate(14, each)).item() for each in ([0, 1], [0], [1]))
    assert together == pytest.approx(sum(apart) / 2, rel=0.02)


@pytest.mark.parametrize("receiver", BLIND)
def test_a_list_does_not_depend_on_the_batch(receiver):
    link = link_of(56, receiver)
    together = lists(link.receive(link.simulate(SNR_0_DB, range(2))))
    assert together[1:] == lists(link.receive(link.simulate(SNR_0_DB, [1])))


@pytest.mark.parametrize("receiver", BLIND)
def test_channels_come_back_in_their_own_units(receiver):
    link = link_of(12, receiver)
    frames = link.simulate(40, range(2))
    measures = link.measure(frames, link.receive(frames))
    assert measures["nmse_db"].numerator.sum() / measures["nmse_db"].denominator.sum() < 1e-3
    assert [part.tolist() for part in measures["throughput"]] == [[12, 12], [40, 40]]


@pytest.mark.parametrize("receiver", BLIND)
def test_silence_noise_and_equal_messages(receiver):
    link = link_of(2, receiver)
    frames = link.simulate(-20, [0])
    assert not link.receiver(torch.cat([frames.y, 0 * frames.y]), frames.n0).valid.any()
    bits = frames.bits[:, [0, 0]]
    y = link.channel.superpose(link.encoder(bits), frames.gains)
    assert lists(link.receiver(y, 1e-4)) == [words_of(bits)[:1]]


@pytest.mark.parametrize("receiver", BLIND)
def test_long_messages_many_slots_and_irregular_graphs(receiver):
    assert errors(link_of(30, receiver, SlotGraph(200)), 18, 8) < 0.05
    assert errors(link_of(100, receiver, SlotGraph(70, 200, {2: 0.3, 4: 0.7})), 18, 1) < 0.05


def test_the_enhanced_receiver_goes_far_beyond_peeling():
    assert errors(link_of(200, IdealPeeling, order=6), count=1) > 0.5
    assert errors(link_of(200, EnhancedReceiver), count=1) <= 0.01
    assert errors(link_of(60, EnhancedReceiver, antennas=32), count=1) == 0


def test_shortlists_alone_find_the_copies_of_weak_users(monkeypatch):
    monkeypatch.setattr("diffura.schemes.tanner.enhanced.shortlists.STRONGEST", 1)
    graph = SlotGraph(70, 130)
    alone = errors(link_of(130, EnhancedReceiver, graph, search=Search(combine=False)), 5, 1)
    assert errors(link_of(130, EnhancedReceiver, graph), 5, 1) < alone / 2


def test_combining_copies_finds_weak_users():
    alone = errors(link_of(40, EnhancedReceiver, search=Search(combine=False)), 5, 2)
    assert errors(link_of(40, EnhancedReceiver), 5, 2) < alone / 2


@pytest.mark.parametrize(
    ("receiver", "settings"), [(PeelingReceiver, {"per_test": True}), (EnhancedReceiver, {})]
)
@pytest.mark.parametrize("ebn0_db", [-5, SNR_0_DB, 30])
def test_every_constant_has_a_gradient(receiver, settings, ebn0_db):
    link = link_of(56, receiver, **settings)
    link.encoder.graph.requires_grad_(False)
    link.loss(link.simulate(ebn0_db, [0])).backward()
    for name, part in learnables(link.receiver).items():
        if name != "graph.degrees":
            assert part.raw.grad.isfinite().all()
            assert ebn0_db != SNR_0_DB or part.raw.grad.all()


@pytest.mark.parametrize(("threshold", "direction"), [(1.0, 1), (6.0, -1)])
def test_a_threshold_that_is_far_off_is_pulled_back(threshold, direction):
    link = link_of(56, threshold=threshold)
    peeling_loss(link.receiver, link.simulate(SNR_0_DB, range(40))).backward()
    assert -link.receiver.thresholds()[0].raw.grad.sign() == direction


def test_the_unroll_is_differentiable_in_the_samples():
    link = link_of(10)
    frames = link.simulate(SNR_0_DB, [0])
    y = frames.y.requires_grad_()
    (peeling,) = link.receiver.unroll(y, frames.n0)
    link.receiver.gates(peeling).sum().backward()
    assert set(peeling.found) == set(words_of(frames.bits))
    assert y.grad.isfinite().all() and y.grad.any()


@pytest.mark.parametrize(
    ("degree_loss", "receiver"),
    [("density_evolution", PeelingReceiver), ("simulation", IdealPeeling)],
)
def test_both_degree_losses_move_single_ton_peeling_from_degree_five(degree_loss, receiver):
    link = link_of(28, receiver, SlotGraph(degrees=5), order=1)
    link.degree_loss, degrees = degree_loss, link.encoder.graph.degrees
    link.loss(link.simulate(SNR_0_DB, range(20))).backward()
    assert degrees.raw.grad[1] < degrees.raw.grad[4]
    assert degrees.value().tolist() == [0, 0, 0, 0, 1]


def test_a_genie_refuses_bare_samples():
    link = link_of(5, KnownChannels)
    with pytest.raises(DiffuraError, match="genie"):
        link.receiver(link.simulate(10, [0]).y, 0.1)
