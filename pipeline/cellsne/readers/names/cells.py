"""Finds cells by name, however another tool has spelled their barcodes."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellsne.readers.names.spelling import NOT_FOUND, look_up, r_spelling

# A barcode of one or several parts, and the number that Cell Ranger gives to its library.
_BARCODE = re.compile(r"([ACGT]{8,}(?:[-_.+][ACGT]{6,})*)(?:[-.](\d+)(?![^\W_]))?")
_PUNCTUATION = re.compile(r"[\W_]+")
# Two 10x libraries share about 1% of their barcodes, so this many show that they are one.
_LEAST_SHARE = 0.5
_LEAST_SHARED = 5

_log = logging.getLogger("cellsne")


class _Parts(NamedTuple):
    """The parts of a name such as ctrl_AAACCTGA-2. One with no barcode counts as a barcode."""

    barcode: str  # AAACCTGA
    library: str  # 2
    affix: str  # ctrl, be it before the barcode or after


def _parts(name: str) -> _Parts:
    if (found := _BARCODE.search(name)) is None:
        return _Parts(r_spelling(name), "", "")
    affix = _words(f"{name[: found.start()]} {name[found.end() :]}")
    return _Parts(_words(found[1]), found[2] or "", affix)


def _words(text: str) -> str:
    return text if text.isalnum() else r_spelling(_PUNCTUATION.sub(" ", text).strip())


def has_barcode(name: str) -> bool:
    return _BARCODE.search(name) is not None


class CellNames:
    """The cells of a frame. Its columns "sample" and "barcode", if any, help to find one."""

    def __init__(self, obs: pd.DataFrame) -> None:
        self.names = obs.index
        self._obs = obs[[column for column in ("sample", "barcode") if column in obs]]

    @cached_property
    def samples(self) -> np.ndarray:
        """Each cell's sample, which is empty if the frame names none."""
        if "sample" not in self._obs:
            return np.full(len(self.names), "", object)
        return np.array(list(map(str, self._obs["sample"])), object)

    def resembles(self, name: str) -> bool:
        """A quick test of whether some text may be a cell's name, and not a header or a label."""
        return name in self.names or has_barcode(name) or r_spelling(name) in self._plain_names

    def find(
        self,
        names: Iterable[str],
        samples: Sequence[str] | None = None,
        note: Callable[[str], None] = _log.info,
    ) -> np.ndarray:
        """The position of each name's cell, or NOT_FOUND or AMBIGUOUS.

        `samples` gives the sample of each name. `note` is told of any guess.
        """
        wanted = np.array(list(names), object)
        given = np.full(len(wanted), "", object) if samples is None else np.array(samples, object)
        found = self._by_spelling(wanted)
        if samples is not None:
            self._confine(found, wanted, given)
        if (found < 0).any() or len(np.unique(found)) < len(found):
            self._pair_libraries(found, wanted, given, note)
        return found

    def find_each_once(self, names: pd.Index, samples: Sequence[str] | None = None) -> np.ndarray:
        """The places of another dataset's distinct cells, with NOT_FOUND wherever in doubt.

        If the two share most names as they are, the other names are of other cells.
        """
        exact = look_up(self.names.tolist(), names.tolist())
        if (exact >= 0).sum() >= _LEAST_SHARE * min(len(names), len(self.names)):
            return np.maximum(exact, NOT_FOUND)
        found = np.maximum(self.find(names, samples), NOT_FOUND)
        is_contested = pd.Index(found).duplicated(keep=False) & (found != exact)
        return np.where(is_contested, NOT_FOUND, found)

    @cached_property
    def _barcodes(self) -> list[str]:
        """Each cell's name in its own sample, before samples were combined."""
        if "barcode" not in self._obs:
            return self.names.tolist()
        own = zip(self.names, map(str, self._obs["barcode"]), self.samples, strict=True)
        return [code if name == f"{code}-{sample}" else name for name, code, sample in own]

    @cached_property
    def _own_parts(self) -> list[_Parts]:
        return list(map(_parts, self._barcodes))

    @cached_property
    def _plain_names(self) -> set[str]:
        return {r_spelling(name) for names in self._namings() for name in names}

    def _namings(self) -> Iterator[Iterable[str]]:
        yield self.names
        if "sample" in self._obs:
            yield self._barcodes
            # As Seurat's merge writes them.
            yield map("{}_{}".format, self.samples, self._barcodes)

    def _by_spelling(self, wanted: np.ndarray) -> np.ndarray:
        """The strictest spelling that fits any cell decides."""
        found = look_up(self.names.tolist(), wanted.tolist())
        spellings = self._looser_spellings()
        while len(rest := np.flatnonzero(found == NOT_FOUND)) and (pair := next(spellings, None)):
            keys, key_of = pair
            found[rest] = look_up(keys, [key_of(name) for name in wanted[rest]])
        return found

    def _looser_spellings(self) -> Iterator[tuple[list[str], Callable[[str], str]]]:
        """A key for each cell, and the function that gives a wanted name's."""

        def key(parts: _Parts) -> str:
            return f"{parts.barcode} {parts.library or 1} {parts.affix}"

        def with_affix(name: str) -> str:
            return key(parts) if (parts := _parts(name)).affix else ""

        def without_affix(name: str) -> str:
            return key(parts) if (parts := _parts(name)).library else ""

        for names in self._namings():
            yield list(map(r_spelling, names)), r_spelling
        own = self._own_parts
        # Tools number samples from 0 or from 1, so a mere number does not say which is meant.
        affixes = [
            (parts.affix if not parts.affix.isdigit() else "") or _words(sample)
            for parts, sample in zip(own, self.samples, strict=True)
        ]
        yield [key(p._replace(affix=a)) for p, a in zip(own, affixes, strict=True)], with_affix
        yield [key(parts._replace(affix="")) for parts in own], without_affix
        yield [parts.barcode for parts in own], _words

    def _confine(self, found: np.ndarray, wanted: np.ndarray, given: np.ndarray) -> None:
        """Keep each name within its sample, if the two sides call their samples alike."""
        known = set(self.samples)
        if len(known) < 2 or known.isdisjoint(given):
            return
        is_elsewhere = (found < 0) | (self.samples[np.maximum(found, 0)] != given)
        rest = np.flatnonzero(is_elsewhere & (given != ""))
        if not len(rest):
            return
        own = zip(self.samples, self._own_parts, strict=True)
        keys = [f"{sample} {parts.barcode}" for sample, parts in own]
        # Within its own sample, a cell is of library 1, whatever `cellranger aggr` made of it.
        found[rest] = look_up(
            keys,
            [
                f"{sample} {parts.barcode}"
                if parts.library in ("", "1") and parts.affix in ("", _words(sample))
                else ""
                for sample, parts in zip(given[rest], map(_parts, wanted[rest]), strict=True)
            ],
        )

    def _pair_libraries(
        self, found: np.ndarray, wanted: np.ndarray, given: np.ndarray, note: Callable[[str], None]
    ) -> None:
        """Match names with an unknown prefix or suffix, where their barcodes show the library."""
        ours = _libraries(self._own_parts, self.samples)
        theirs = _libraries(list(map(_parts, wanted)), given)
        for rows, cells in _same_libraries(theirs, ours):
            at = look_up(ours.barcodes[cells].tolist(), theirs.barcodes[rows].tolist())
            rows, cells = rows[at >= 0], cells[at[at >= 0]]
            if len(changed := np.flatnonzero(found[rows] != cells)):
                note(
                    f"Names such as {wanted[rows[changed[0]]]} were taken for cells such as "
                    f"{self.names[cells[changed[0]]]}, since {len(rows):,} barcodes agree."
                )
            # The names of another library met these cells by chance.
            rivals = np.isin(found, cells) & (theirs.numbers != theirs.numbers[rows[:1]])
            matched = np.bincount(theirs.numbers, found >= 0) / np.bincount(theirs.numbers)
            found[rivals & (matched[theirs.numbers] < _LEAST_SHARE)] = NOT_FOUND
            found[rows] = cells


class _Libraries(NamedTuple):
    """For each name, its barcode and the number of the group of names that are spelled like it."""

    barcodes: np.ndarray
    numbers: np.ndarray


def _libraries(parts: list[_Parts], samples: np.ndarray) -> _Libraries:
    keys = [f"{s} {p.library} {p.affix}" for s, p in zip(samples, parts, strict=True)]
    barcodes = np.array([each.barcode for each in parts], object)
    return _Libraries(barcodes, pd.factorize(np.array(keys, object))[0])


def _same_libraries(first: _Libraries, second: _Libraries) -> Iterator[tuple[np.ndarray, ...]]:
    """The members of each two groups that share many barcodes with each other and no third."""
    from scipy.sparse import csr_array

    if not (len(first.numbers) and len(second.numbers)):
        return
    codes, barcodes = pd.factorize(np.concatenate([first.barcodes, second.barcodes]))
    one, other = (
        csr_array(
            (np.ones(len(own), bool), (side.numbers, own)), (side.numbers.max() + 1, len(barcodes))
        ).astype(np.int64)
        for side, own in zip((first, second), np.split(codes, [len(first.numbers)]), strict=True)
    )
    shared = (one @ other.T).tocoo()
    smaller = np.minimum(one.sum(axis=1)[shared.row], other.sum(axis=1)[shared.col])
    least = np.maximum(_LEAST_SHARE * smaller, min(_LEAST_SHARED, len(first.numbers)))
    rows, columns = shared.row[shared.data >= least], shared.col[shared.data >= least]
    is_unique = (np.bincount(rows)[rows] == 1) & (np.bincount(columns)[columns] == 1)
    for row, column in zip(rows[is_unique], columns[is_unique], strict=True):
        yield np.flatnonzero(first.numbers == row), np.flatnonzero(second.numbers == column)
