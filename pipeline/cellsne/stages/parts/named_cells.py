"""Finds the cells that stored names belong to, when the input may have grown or been replaced."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.core import elementary
from cellsne.readers.source import InputSample, Source
from cellsne.store.labels import NamedSample

# Unrelated 10x samples share a few in a hundred of their barcodes.
_LEAST_SHARE_OF_NAMESAKE, _LEAST_SHARE_OF_ANOTHER = 0.1, 0.5
_LEAST_EQUAL_DEPTHS = 0.75
# Removing ambient RNA, or some genes, leaves the depths of the same cells this well correlated.
_LEAST_CORRELATION, _FEWEST_TO_CORRELATE = 0.7, 12
_NUMBERED = re.compile(r"(\D*)\d+")


@dataclass(frozen=True)
class SampleCells:
    sample: InputSample
    # Its cells among the input's.
    rows: slice
    barcodes: pd.Index


def samples_in(source: Source, cells: pd.Index) -> list[SampleCells]:
    """Each sample's rows and barcodes, from the names of all the source's `cells`."""
    found, first = [], 0
    for sample in source.samples() or _samples_by_column(source.obs()):
        names = cells[first : first + sample.cells]
        if sample.suffix:
            names = pd.Index([name.removesuffix(sample.suffix) for name in names], dtype=object)
        found.append(SampleCells(sample, slice(first, first := first + sample.cells), names))
    return found


def _samples_by_column(obs: pd.DataFrame) -> list[InputSample]:
    """The samples of an input that was read before samples were recorded."""
    codes, names = obs["sample"].factorize() if "sample" in obs else (np.full(1, -1), [])
    if codes[0] < 0 or (np.diff(codes) < 0).any():
        return [InputSample("", len(obs))]
    is_renamed = "barcode" in obs and obs.index[0] == f"{obs['barcode'].iloc[0]}-{names[0]}"
    sizes = zip(map(str, names), np.bincount(codes).tolist(), strict=True)
    return [InputSample(name, size, f"-{name}" * is_renamed) for name, size in sizes]


def pair_samples(stored: Sequence[NamedSample], samples: Sequence[SampleCells]) -> dict[int, int]:
    """For each stored sample that is in the input, the place of the input's sample."""
    by_name = {own.sample.name: place for place, own in enumerate(samples)}
    pairs: dict[int, int] = {}
    for number, named in enumerate(stored):
        place = by_name.get(named.sample) if named.sample is not None else None
        if place is not None and _is_same(named, samples[place]):
            pairs[number] = place
    # A sample may have been renamed, or its file moved into a sheet.
    free = sorted(set(range(len(samples))) - set(pairs.values()))
    for number, named in enumerate(stored):
        if number not in pairs and named.sample is not None:
            for place in (place for place in free if _is_same(named, samples[place])):
                pairs[number] = place
                free.remove(place)
                break
    return pairs


def _is_same(named: NamedSample, own: SampleCells) -> bool:
    is_namesake = named.sample == own.sample.name
    shared = [barcode for barcode in named.depths if barcode in own.sample.depths]
    if shared:
        then, now = (
            np.array([each[b] for b in shared], float) for each in (named.depths, own.sample.depths)
        )
        if np.isclose(then, now).all(axis=1).mean() >= _LEAST_EQUAL_DEPTHS:
            return True
        if len(shared) >= _FEWEST_TO_CORRELATE and not _are_numbered(own.barcodes):
            return any(_correlate(a, b) for a, b in zip(then.T, now.T, strict=True))
    if _are_numbered(own.barcodes):
        # Such names say nothing of a cell, so only the sample's name is left to go by.
        return is_namesake and not shared
    barcodes = {*named.by_barcode(), *named.depths}
    share = own.barcodes.isin(barcodes).sum() / max(min(len(barcodes), len(own.barcodes)), 1)
    return share >= (_LEAST_SHARE_OF_NAMESAKE if is_namesake else _LEAST_SHARE_OF_ANOTHER)


def _are_numbered(barcodes: pd.Index) -> bool:
    """Whether they are just a count, as 0, 1, 2 or cell1, cell2 are."""
    matches = [_NUMBERED.fullmatch(name) for name in barcodes[:: len(barcodes) // 64 + 1]]
    return all(matches) and len({match[1] for match in matches if match}) == 1


def _correlate(a: np.ndarray, b: np.ndarray) -> bool:
    a, b = elementary.arcsinh(a), elementary.arcsinh(b)
    return bool(min(a.std(), b.std()) > 0 and np.corrcoef(a, b)[0, 1] >= _LEAST_CORRELATION)


def names_of_cells(
    stored: Sequence[NamedSample], source: Source, cells: pd.Index
) -> tuple[np.ndarray, bool]:
    """A name or None for each cell of the input, and whether any names seem meant for other cells.

    The names of a sample that has only been left out are not.
    """
    samples, names = samples_in(source, cells), np.full(len(cells), None, object)
    pairs, present = pair_samples(stored, samples), {own.sample.name for own in samples}
    is_foreign = False
    for number, named in enumerate(stored):
        labels = named.by_barcode()
        if named.sample is None and cells.isin(labels).sum() >= _LEAST_SHARE_OF_NAMESAKE * len(
            labels
        ):
            names[:] = [labels.get(cell, name) for cell, name in zip(cells, names, strict=True)]
        elif number in pairs:
            own = samples[pairs[number]]
            names[own.rows] = list(map(labels.get, own.barcodes))
        else:
            is_foreign |= named.sample in present or not pairs
    return names, is_foreign


def renamed(
    stored: Sequence[NamedSample],
    samples: Sequence[SampleCells],
    cells: pd.Index,
    labels: Mapping[str, str],
) -> Iterator[NamedSample]:
    """The stored samples, with `labels` for the input's cells. Names of other cells stay."""
    earlier = {place: stored[number] for number, place in pair_samples(stored, samples).items()}
    taken = set(map(id, earlier.values()))
    for named in stored:
        if named.sample is None:
            present = set(cells)
            absent = {
                name: [c for c in own if c not in present] for name, own in named.names.items()
            }
            named = NamedSample(None, {}, {name: own for name, own in absent.items() if own})
        if id(named) not in taken:
            yield named
    for place, own in enumerate(samples):
        before = earlier.get(place, NamedSample(None, {}, {}))
        by_barcode = before.by_barcode() | dict(
            zip(own.barcodes, map(labels.get, cells[own.rows]), strict=True)
        )
        names: dict[str, list[str]] = {}
        for barcode, name in by_barcode.items():
            if name:
                names.setdefault(name, []).append(barcode)
        yield NamedSample(
            own.sample.name, own.sample.depths or before.depths, dict(sorted(names.items()))
        )
