"""A shuffle: each sender sorts its rows by receiver, and each receiver reads its slice of all."""

from collections.abc import Sequence

import numpy as np

from cellsne.core.records import Record


class Sent(Record):
    first: np.ndarray  # where the rows for each receiver begin


class ShuffleIndex(Record):
    """One block, so that a receiver need not ask every sender."""

    first: np.ndarray  # that of every `Sent`

    def spans(self, receiver: int) -> list[list[int]]:
        return self.first[:, receiver : receiver + 2].tolist()


def index_shuffle(sent: Sequence[Sent]) -> ShuffleIndex:
    return ShuffleIndex(first=np.stack([block.first for block in sent]))
