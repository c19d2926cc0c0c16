import pytest
import torch

import diffura
from diffura.channels import Cell
from diffura.kernels import plain_torch
from diffura.parameters import learnables
from diffura.schemes.tanner import Additions, EnhancedReceiver, KnownChannels, SlotGraph
from diffura.schemes.tanner.graph import words_of
from diffura.schemes.tanner.paper.losses import CORRECTION, FALSE_MESSAGE, Truth, price_messages
from diffura.schemes.tanner.paper.message_tests import echoes
from diffura.schemes.tanner.paper.peeling import Peeling
from tests.schemes.tanner.test_receivers import errors, link_of, lists

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")


def shadowed(users, **settings):
    link = link_of(users, **settings)
    link.channel = Cell(4)
    link.encoder.graph.requires_grad_(False)
    return link


@pytest.fixture(scope="module")
def learned():
    return diffura.build("scheme=tanner", "channel=cell", "receiver=learned", "ebn0_db=20")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"per_test": True, "steps": 2},
        {"additions": Additions(check_pattern=True)},
        {"receiver": KnownChannels},
    ],
)
def test_untrained_word_tests_give_the_papers_lists(settings):
    paper, untrained = shadowed(45, **settings), shadowed(45, statistics=True, **settings)
    frames = paper.simulate(18, range(2))
    assert lists(untrained.receive(frames)) == lists(paper.receive(frames))


@pytest.mark.parametrize("plain", [False, True])
@torch.no_grad()
def test_echoes_tell_where_a_word_is_and_margins_if_a_symbol_is_wrong(plain):
    signs, gain = torch.tensor([1.0, -1] * 10), torch.tensor([3.0, -4])
    rows = torch.stack([size * signs[:, None] * gain for size in (1, 1, 0, 0.5)])
    garbled = signs * torch.tensor([-1] + [1] * 19)
    edges = torch.tensor([[0, 1], [0, 1], [2, 3], [-1, 3], [-1, -1]])
    with plain_torch(plain):
        words = torch.stack([signs, garbled, signs, signs, signs])
        echo, margin = echoes(rows, words, gain.expand(5, 2), edges)
    assert echo.flatten().tolist() == pytest.approx([1, 1, 0.9, 0.9, 0, 0.5, 0, 0.5, 0, 0])
    assert margin.tolist() == pytest.approx([1, -1, 0.25, 0.5, 0])


def test_words_are_priced_by_what_is_left_of_them():
    link = shadowed(20, graph=SlotGraph(30, 14), statistics=True, threshold=4)
    frames = link.simulate(18, [0])
    peeling = link.receiver.unroll_batch(frames.y, frames.n0)
    trials, gains = peeling.trials(), link.receiver.in_slot_units(frames.gains, frames.n0)[0]
    prices = price_messages(trials, Truth.of(peeling, trials, frames.bits), gains, peeling)
    left = dict(zip(words_of(frames.bits), gains, strict=True))
    found, expected = set(), [[] for _ in trials]
    for recorded, done in zip(peeling.recorded, peeling.passes, strict=True):
        for trial in recorded[1:]:
            words = words_of(trial.fits.signs[..., :-1] > 0)
            for word, gain in zip(words, trial.fits.gains.flatten(0, 1), strict=True):
                price = (0, 1) if word in left else (FALSE_MESSAGE, 0)
                if word in found:
                    mends = (left[word] - gain).norm() < left[word].norm() * 0.5**0.5
                    price = (0, CORRECTION) if mends else (CORRECTION, 0)
                expected[trial.words].append(price)
        for word, gain in zip(words_of(done.bits[done.taken]), done.gains[done.taken], strict=True):
            found.add(word)
            left[word] = left.get(word, 0) - gain
    assert len({price for each in expected for price in each}) == 4
    for price, wanted in zip(prices[1:], expected[1:], strict=True):
        assert torch.allclose(torch.stack(price, -1).flatten(0, 1), torch.tensor(wanted).float())


def test_a_few_steps_of_training_halve_the_errors_under_shadowing():
    link = shadowed(22, graph=SlotGraph(40, 16), statistics=True)
    before = errors(link, 22, 8)
    optimizer = torch.optim.Adam([p for p in link.parameters() if p.requires_grad], 0.08)
    for step in range(40):
        optimizer.zero_grad()
        link.loss(link.simulate(22, [step], stream="train")).backward()
        torch.nn.utils.clip_grad_norm_(link.parameters(), 1)
        optimizer.step()
    assert all(part.raw.grad.any() for part in learnables(link.receiver.tests).values())
    assert errors(link, 22, 8) < before / 2


def test_the_shipped_weights_pay_under_shadowing(learned):
    assert errors(learned, 20, 10) < 0.1


def test_a_learned_list_depends_on_neither_the_batch_nor_the_path(learned):
    together = lists(learned.receive(learned.simulate(20, range(3))))
    alone = learned.simulate(20, [2])
    assert lists(learned.receive(alone)) == together[2:]
    with plain_torch():
        assert lists(learned.receive(alone)) == together[2:]


def test_a_pass_leaves_the_slots_that_are_not_due_alone(learned):
    frames, receiver = learned.simulate(20, range(2)), learned.receiver
    settings = receiver.graph.slot_map(), 3, receiver.steps, receiver.additions
    with torch.no_grad():
        peeling = Peeling(receiver.slots(frames.y, frames.n0), *settings, statistics=True)
        for _ in range(24):  # as on a device, which goes on past the end
            _, done = peeling.advance(torch.arange(80), receiver.estimate, receiver.slot_test())
            peeling.passes.append(done)
    assert not peeling.state.due.any()
    assert lists(receiver.listed(peeling.result(), frames.n0)) == lists(learned.receive(frames))


def test_the_pattern_check_can_keep_part_of_a_fit():
    def sizes(by_word):
        link = shadowed(40, additions=Additions(check_pattern=True, by_word=by_word))
        frames, slot_map = link.simulate(20, [0]), link.encoder.graph.slot_map()
        (run,) = link.receiver.unroll(frames.y, frames.n0)
        placed = [[fit.slot in slot_map(word) for word in fit.words] for fit, *_ in run.tests]
        for rows, taken, bits, _ in run.peeling.passes:
            slots = rows[:, None].expand_as(taken)[taken]
            assert (slot_map.patterns(bits[taken]) == slots[:, None]).any(-1).all()
        return {all(each) for each in placed}

    assert (sizes(False), sizes(True)) == ({True}, {True, False})


def test_an_unroll_has_an_entry_for_each_frame():
    link, enhanced = link_of(8), link_of(8, EnhancedReceiver).receiver
    frames = link.simulate(20, range(2))
    runs, searches = (each.unroll(frames.y, frames.n0) for each in (link.receiver, enhanced))
    for run, attempts, bits in zip(runs, searches, frames.bits, strict=True):
        passed = [fit.statistic <= 2 for fit, *_ in run.tests]
        assert (link.receiver.gates(run) >= 0.5).tolist() == passed
        assert set(words_of(run.result().signs[:, :-1] > 0)) == set(run.found)
        assert set(words_of(bits)) <= set(run.found) & {w for each in attempts for w in each.words}
        assert all(len(each.outputs) == len(each.slots) for each in attempts)
