"""The shuffle: each sender sorts its rows by receiver, and each receiver gets its rows of all.

Were every receiver to read from every sender, the reads would grow as the square of the blocks. So
a large shuffle has two levels: relays first collect the rows that a run of senders has for a run of
receivers. Either way a receiver gets the same rows, in the senders' order.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from cellsne.core.blocks import Runner
from cellsne.core.records import MemoryBlock, Record, join

# A second level writes everything again, which pays only beyond this many reads.
MOST_DIRECT_READS = 500_000


class Sent(Record):
    """One sender's rows, sorted by receiver. A subclass declares the arrays that it sends."""

    # Where each receiver's rows begin, and where the last one's end. If the arrays are cut at
    # different places, there is a column for each.
    first: np.ndarray


S = TypeVar("S", bound=Sent)


class Pieces(Record):
    """The slices that are not empty, listed receiver by receiver and then in the senders' order."""

    first: np.ndarray  # where each receiver's pieces begin
    sender: np.ndarray  # or relay
    spans: np.ndarray  # (pieces, 2, columns of `Sent.first`)


class Relays(Record):
    # A row for each relay: its first sender and the one after its last, and likewise its receivers.
    ranges: np.ndarray


@dataclass(frozen=True)
class Shuffle(Generic[S]):
    """What `shuffle` returns. It is small enough to pass to a task."""

    kind: type[S]
    arrays: tuple[str, ...]
    blocks: Sequence[Sent]
    pieces: Pieces

    def each_piece(self, receiver: int) -> Iterator[tuple[int, S]]:
        """A receiver's rows, a piece at a time, each with the number of its sender or relay."""
        own = self.pieces.rows(*self.pieces.rows(receiver, receiver + 2).first.tolist())
        for block, span in zip(own.sender.tolist(), own.spans, strict=True):
            yield block, self._piece(block, span)

    def received(self, receiver: int) -> S:
        """All of a receiver's rows."""
        pieces = [piece for _, piece in self.each_piece(receiver)]
        return join(pieces or [self._piece(0, np.zeros((2, 1), int))])

    def _piece(self, block: int, span: np.ndarray) -> S:
        return self.kind.of(MemoryBlock(_read(self.blocks[block], self.arrays, span)))


def shuffle(runner: Runner, sent: Sequence[S], *arrays: str, direct: bool = False) -> Shuffle[S]:
    """Route the named arrays, which are in the order of the columns of `Sent.first`.

    A `direct` shuffle has no relays, for receivers that must know who sent each piece.
    """
    kind, receivers = type(sent[0]), len(sent[0].first) - 1
    blocks: Sequence[Sent] = sent
    first_receivers = np.zeros(len(sent), np.int64)
    if not direct and len(sent) * receivers > MOST_DIRECT_READS:
        relays = runner.once("relay-plan", _plan_relays, sent, receivers)
        if len(relays.ranges):
            first_receivers = relays.ranges[:, 2]
            blocks = runner.map("relays", _relay, len(first_receivers), sent, relays, arrays)
    pieces = runner.once("pieces", _list_pieces, blocks, first_receivers, receivers)
    return Shuffle(kind, arrays, blocks, pieces)


def _cuts(block: Sent) -> np.ndarray:
    first = block.first
    return first.reshape(len(first), -1).astype(np.int64)


def _read(block: Sent, arrays: Sequence[str], span: np.ndarray) -> dict[str, np.ndarray]:
    starts, stops = np.broadcast_to(span, (2, len(arrays))).tolist()
    slices = zip(arrays, starts, stops, strict=True)
    return {name: block.block.rows(name, start, stop) for name, start, stop in slices}


def _plan_relays(sent: Sequence[Sent], receivers: int) -> Relays:
    """No relay holds more than the largest sender. There are none if most slices are empty."""
    bounds = [*range(0, receivers, math.isqrt(receivers)), receivers]
    reads, sizes = 0, np.empty((len(sent), len(bounds) - 1), np.int64)
    for number, block in enumerate(sent):
        cuts = _cuts(block).sum(axis=1)
        reads += int(np.count_nonzero(np.diff(cuts)))
        sizes[number] = np.diff(cuts[bounds])
    if reads <= MOST_DIRECT_READS:
        return Relays(ranges=np.zeros((0, 4), np.int64))
    ranges, most = [], sizes.sum(axis=1).max()
    for own, of_senders in zip(pairwise(bounds), sizes.T, strict=True):
        start = 0
        while of_senders[start:].any():
            stop = start + int(np.searchsorted(np.cumsum(of_senders[start:]), most, "right"))
            ranges.append((start, stop, *own))
            start = stop
    return Relays(ranges=np.array(ranges, np.int64))


def _relay(number: int, sent: Sequence[Sent], relays: Relays, arrays: tuple[str, ...]) -> Sent:
    """Its `first` counts from its own first receiver."""
    start, stop, low, high = relays.rows(number, number + 1).ranges[0].tolist()
    parts: list[Any] = []
    for block in sent[start:stop]:
        cuts = _cuts(block.rows(low, high + 1))
        if cuts[-1].sum() > cuts[0].sum():
            parts.append((_read(block, arrays, cuts[[0, -1]]), cuts - cuts[0]))
    merged = {}
    for column, name in enumerate(arrays):
        split = [np.split(rows[name], cuts[1:-1, column % cuts.shape[1]]) for rows, cuts in parts]
        merged[name] = np.concatenate([piece for own in zip(*split, strict=True) for piece in own])
    return Sent(first=np.sum([cuts for _, cuts in parts], axis=0)).with_arrays(merged)


def _list_pieces(blocks: Sequence[Sent], first_receivers: np.ndarray, receivers: int) -> Pieces:
    owners, spans = [], []
    for block, first in zip(blocks, first_receivers, strict=True):
        cuts = _cuts(block)
        used = np.flatnonzero(np.diff(cuts.sum(axis=1)))
        owners.append(first + used)
        spans.append(np.stack([cuts[used], cuts[used + 1]], axis=1))
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    return Pieces(
        first=np.searchsorted(owner[order], np.arange(receivers + 1)),
        sender=np.repeat(np.arange(len(blocks)), list(map(len, owners)))[order],
        spans=np.concatenate(spans)[order],
    )
