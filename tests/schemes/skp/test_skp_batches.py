"""The torch path: frames and trials side by side."""

from collections import Counter
from functools import partial

import pytest
import torch

from diffura.channels import AWGN
from diffura.inference.bilinear.edge_bp import BilinearBP
from diffura.kernels import plain_torch
from diffura.parameters import Gate
from diffura.schemes.skp import (
    BiGAMPSettings,
    Cancellation,
    EnhancedReceiver,
    GenieReceiver,
    Search,
    SKPReceiver,
    assemble,
)
from diffura.schemes.skp.lists import Lists
from diffura.schemes.skp.trials import Packets
from diffura.seeding import complex_normal, generator, random_bits

AMP = BiGAMPSettings(feedback_every=10, wrap=4)
PAPER = partial(SKPReceiver, steps=30, amp=AMP, cancellation=Cancellation(sightings=2, patience=3))
ENHANCED = partial(EnhancedReceiver, steps=20, amp=AMP, search=Search(patience=1, audits=1))


def small_link(receiver, users=5):
    sizes = {"message_bits": 32, "channel_uses": 1000, "segments": 3, "segment_length": 12}
    code = {"generators": [23, 33], "crc_bits": 6}
    return assemble(users=users, channel=AWGN(), receiver=receiver, **sizes, **code)


def lists_of(decoded):
    pairs = zip(decoded.bits, decoded.valid, strict=True)
    return [sorted(bits[valid].tolist()) for bits, valid in pairs]


@pytest.mark.parametrize("receiver", [PAPER, ENHANCED], ids=["paper", "enhanced"])
def test_frames_that_end_at_different_times_keep_their_own_lists(receiver):
    link, senders = small_link(receiver), [2, 5, 0, 5, 4]
    bits = random_bits((5, 5, 32), generator("batch"))
    sending = torch.arange(5) < torch.tensor(senders)[:, None]
    y = link.channel(link.encoder(bits) * sending[..., None], 0.1, generator("noise"))
    with plain_torch():
        found = lists_of(link.receiver(y, 0.1))
    assert found == [sorted(sent[:n].tolist()) for sent, n in zip(bits, senders, strict=True)]


def test_the_genie_takes_a_batch():
    link = small_link(GenieReceiver)
    frames = link.simulate(10, range(3))
    with plain_torch():
        assert lists_of(link.receive(frames)) == [sorted(sent.tolist()) for sent in frames.bits]


@pytest.mark.parametrize("trials", [1, 3])
def test_a_packet_is_accepted_when_enough_trials_have_found_it(trials):
    receiver, source = small_link(SKPReceiver).receiver, generator("sightings")
    words, empty = random_bits((9, 32), source), Lists.empty(2, 5, 32, "cpu")
    pending, seen = torch.zeros(2, 2, 0, dtype=torch.long), [Counter(), Counter()]
    for _ in range(12 // trials):
        drawn = torch.randint(9, (2, trials, 5), generator=source)
        passed = torch.rand(drawn.shape, generator=source) < 0.8
        packets = Packets(words[drawn], passed, Gate(passed, None))
        bits, accepted, pending = receiver.accept(packets, empty, pending)
        for frame, counts in enumerate(seen):
            before = counts.copy()
            for trial in range(trials):
                counts.update(set(drawn[frame, trial][passed[frame, trial]].tolist()))
            due = [words[word].tolist() for word in counts if before[word] < 4 <= counts[word]]
            assert sorted(bits[frame][accepted[frame]].tolist()) == sorted(due)
    assert max(seen[0].values()) > 4


def test_a_list_takes_messages_in_order_until_it_is_full():
    bits, chosen = torch.arange(1, 9).reshape(2, 4, 1), torch.tensor([[0, 1, 0, 0], [1, 0, 1, 0]])
    lists = Lists.empty(2, 3, 1, "cpu").appended(bits, chosen > 0).appended(10 * bits, chosen > 0)
    assert lists.bits[..., 0].tolist() == [[2, 20, 0], [5, 7, 50]]
    assert lists.sizes.tolist() == [2, 3]


@torch.no_grad()
def test_a_batch_of_pools_is_refined_as_the_kernels_refine_each():
    link = small_link(ENHANCED)
    receiver, frames = link.receiver, link.simulate(4, range(2))
    y, noise = link.encoder.to_matrix(frames.y, frames.n0)
    with plain_torch():
        pool = receiver._trial(y, noise, 5, generator("pools"), torch.tensor([1, 5]))
        together = receiver.refiner(y, 0.5, pool)
    for frame in range(2):
        alone, evidence = receiver.refiner(y[frame], 0.5, pool.of(frame)), together.evidence[frame]
        torch.testing.assert_close(evidence[evidence.isfinite()], alone.evidence, atol=0.1, rtol=0)


@torch.no_grad()
def test_the_codes_feedback_is_the_same_from_the_kernel():
    amp, llr = small_link(PAPER).receiver.amp, 3 * complex_normal((9, 26), generator("llr"))
    tuned = amp.symbol_prior(llr)
    with plain_torch():
        torch.testing.assert_close(tuned, amp.symbol_prior(llr), atol=2e-3, rtol=1e-4)


@torch.no_grad()
def test_each_step_is_one_graph():
    sizes = {"message_bits": 9, "segments": 2, "segment_length": 2, "generators": [5, 7]}
    amp = BiGAMPSettings(feedback_start=0, wrap=0)
    link = assemble(users=2, channel=AWGN(), receiver=partial(EnhancedReceiver, amp=amp), **sizes)
    receiver, y = link.receiver, link.encoder.to_matrix(link.simulate(4, range(2)).y, 1.0)[0]
    whole = partial(torch.compile, fullgraph=True, backend="eager")
    with plain_torch():
        pool = receiver._trial(y, 1.0, 2, generator("pool"))
        results = []
        for wrap in (whole, lambda step: step):
            search = receiver.amp.start(y, 1.0, 2, generator("start"))
            wrap(receiver.amp.step)(search, 0)
            run = BilinearBP(y, 1.0, pool.edges, pool.sent, 2)
            wrap(receiver.refiner.step)(run, 0, pool.present(), pool.evidence)
            results.append([search.symbols, run.sent.mean])
    torch.testing.assert_close(*results)
