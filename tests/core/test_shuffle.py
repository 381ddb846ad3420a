import numpy as np
import pytest

from cellsne.core import shuffle as module
from cellsne.core.blocks import InMemory
from cellsne.core.records import MemoryBlock
from cellsne.core.shuffle import Sent, shuffle


class Ragged(Sent):
    pairs: np.ndarray
    entries: np.ndarray


def senders(sizes, rng):
    """`sizes` is (senders, receivers, 2)."""
    firsts = np.cumsum(np.pad(sizes, [(0, 0), (1, 0), (0, 0)]), axis=1)
    return [
        Ragged(first=first, pairs=rng.random((first[-1, 0], 2)), entries=rng.random(first[-1, 1]))
        for first in firsts
    ]


@pytest.mark.parametrize("most_reads", [0, 10**6])
@pytest.mark.parametrize("seed", range(20))
def test_each_receiver_gets_its_rows_in_the_senders_order(seed, most_reads, monkeypatch):
    monkeypatch.setattr(module, "MOST_DIRECT_READS", most_reads)
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 30, 2)
    sent = senders(rng.poisson(2, (*shape, 2)) * (rng.random((*shape, 1)) < rng.random()), rng)
    routed = shuffle(InMemory(), sent, "pairs", "entries")
    for receiver in range(shape[1]):
        for column, name in enumerate(["pairs", "entries"]):
            own = [s.block[name][slice(*s.first[receiver : receiver + 2, column])] for s in sent]
            np.testing.assert_array_equal(
                routed.received(receiver).block[name], np.concatenate(own)
            )


def test_two_levels_read_far_less_and_hold_no_more_than_a_sender(monkeypatch):
    monkeypatch.setattr(module, "MOST_DIRECT_READS", 1000)
    count, reads, rows = 144, [], MemoryBlock.rows
    monkeypatch.setattr(MemoryBlock, "rows", lambda *given: reads.append(given[1]) or rows(*given))
    sent = senders(np.ones((count, count, 2), int), np.random.default_rng(0))
    routed = shuffle(InMemory(), sent, "pairs", "entries")
    assert all(len(routed.received(receiver).entries) == count for receiver in range(count))
    assert reads.count("entries") == 2 * count**1.5
    assert max(len(block.block["entries"]) for block in routed.blocks) <= count
