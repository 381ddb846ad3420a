"""Tells, from their counts, which samples are versions of the same cells, and picks one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cellsne.readers.dataset import Context
from cellsne.readers.matrices.values import classify, sample_cells
from cellsne.readers.names import genes
from cellsne.readers.samples.combine import Sample
from cellsne.readers.source import cells_per_block

_PROBE_CELLS = 48
_LEAST_CELLS = 6
_LEAST_GENES = 10
_PROBE_GENES = 4000
_DRAWN_NAMES = 32
_LEAST_SHARED = 0.3
_MOST_CANDIDATES = 8
_SKETCH_SIZE = 2048
# Unrelated sketches have a cosine of about 0.02.
_LEAST_LIKENESS = 0.1
_UNCALLED_FACTOR = 8
# Past this size a matrix is of all barcodes, whose names no tool rewrites.
_MOST_RENAMED = 2**20
# A cell must be this much nearer to its namesake than to any other cell.
_NEARER = 0.25
_CORE = re.compile(r"[ACGT]{12,}")
_UNCALLED = re.compile(r"(?i)unfiltered|raw_(feature|gene)_bc|(^|/)raw/")
_DERIVED = re.compile(
    r"(?i)cellbender|soupx|decontx|velocyto|spliced|dbec|corrected|denoised|imputed|scaled|normali"
    r"|(?<![a-z])(reads|[tc]pm|[fr]pkm|norm|log\w*|sct)(?![a-z])"
)


@dataclass(eq=False)
class _Version:
    sample: Sample
    _fetched: dict[bytes, Any] = field(default_factory=dict)

    @cached_property
    def probe(self) -> np.ndarray:
        """Some of the fullest cells of the first block that has any. Rising."""
        dataset = self.sample.dataset
        count, step = len(dataset.obs), cells_per_block(len(dataset.obs))
        for start in range(0, count, step):
            sizes = np.diff(dataset.rows(start, min(start + step, count), signed=True).indptr)
            fullest = np.argsort(-sizes, kind="stable")[:_PROBE_CELLS]
            if len(fullest := fullest[sizes[fullest] >= _LEAST_GENES]) >= _LEAST_CELLS:
                return start + np.sort(fullest)
        return np.zeros(0, int)

    @cached_property
    def rank(self) -> tuple[bool, bool, bool, int]:
        """Called cells, then whole counts, then those that no tool has corrected, then the most."""
        dataset = self.sample.dataset
        rows = sample_cells(partial(dataset.rows, signed=True), *dataset.matrix.shape)
        sizes = np.diff(rows.indptr)
        is_uncalled = bool(_UNCALLED.search(self._path)) or np.median(sizes) < sizes.max() / 50
        is_derived = bool(_DERIVED.search(f"{self._path} {dataset.format}"))
        return bool(is_uncalled), classify(rows) != "counts", is_derived, -len(dataset.obs)

    @property
    def _path(self) -> str:
        return self.sample.dataset.name.removeprefix(self.sample.folder or "")

    @cached_property
    def _cores(self) -> dict[str, int]:
        names = self.sample.dataset.obs.index
        return {} if len(names) > _MOST_RENAMED else {_core(n): at for at, n in enumerate(names)}

    @property
    def drawn_names(self) -> pd.Index:
        names = self.sample.dataset.obs.index
        return names[:: max(1, len(names) // _DRAWN_NAMES)]

    def places_in(self, barcodes: pd.Index) -> np.ndarray:
        """Which of these bare barcodes it has."""
        names = self.sample.dataset.obs.index
        if len(names) > _MOST_RENAMED:
            return np.flatnonzero(self.find(barcodes) >= 0)
        places = barcodes.get_indexer(pd.Index(map(_core, names), dtype=object))
        return np.unique(places[places >= 0])

    def sketch(self) -> np.ndarray:
        """A unit vector that hashes which genes the probe's cells have, beyond what all of them do.

        Scaling and thinning keep much of it, while other cells give a vector at right angles.
        """
        if not len(self.probe):
            return np.zeros(_SKETCH_SIZE)
        dataset, rows = self.sample.dataset, self.fetch(self.probe)
        self._fetched.clear()
        genes = np.unique(rows.indices)
        seen = (rows[:, genes] != 0).toarray().astype(float)
        seen -= seen.mean(axis=0)
        seen -= seen.mean(axis=1, keepdims=True)
        of_cells = pd.util.hash_array(
            np.array(list(map(_core, dataset.obs.index[self.probe])), object)
        )
        of_genes = pd.util.hash_array(dataset.var.index[genes].to_numpy(object), categorize=False)
        bits = (of_cells[:, None] | np.uint64(1)) * of_genes >> np.uint64(40)
        signs = 1 - 2 * (bits & np.uint64(1)).astype(float)
        slots = (bits >> np.uint64(1)).astype(np.int64) % _SKETCH_SIZE
        sketch = np.bincount(slots.ravel(), (signs * seen).ravel(), _SKETCH_SIZE)
        return sketch / (np.linalg.norm(sketch) or 1)

    def find(self, names: pd.Index) -> np.ndarray:
        """The cells of these names, with or without what merging adds to a barcode; else -1."""
        own = self.sample.dataset.obs.index
        if not own.is_unique:
            return np.array([self._cores.get(_core(name), -1) for name in names], int)
        cores = [_core(name) for name in names]
        found = own.get_indexer(names)
        for spelling in (cores, [f"{core}-1" for core in cores]):
            found = np.where(found < 0, own.get_indexer(pd.Index(spelling, dtype=object)), found)
        return np.array(
            [self._cores.get(c, -1) if at < 0 else at for at, c in zip(found, cores, strict=True)],
            int,
        )

    def fetch(self, cells: np.ndarray) -> Any:
        """These cells, in this order, as a SciPy matrix. Each block is read once."""
        from scipy.sparse import vstack

        dataset, wanted = self.sample.dataset, np.unique(cells)
        if wanted.tobytes() not in self._fetched:
            blocks, parts = wanted // cells_per_block(len(dataset.obs)), []
            for some in np.split(wanted, np.flatnonzero(np.diff(blocks)) + 1):
                rows = dataset.rows(int(some[0]), int(some[-1]) + 1, signed=True)
                parts.append(rows.to_scipy(len(dataset.var))[some - some[0]])
            if len(self._fetched) > 1:
                self._fetched.popitem()
            self._fetched[wanted.tobytes()] = vstack(parts, format="csr")
        return self._fetched[wanted.tobytes()][np.searchsorted(wanted, cells)]


def _core(name: str) -> str:
    """A barcode without the sample's name or number. Parse numbers its sublibraries as __s1."""
    return found[0] if (found := _CORE.search(name)) else re.sub(r"__s\d+$", "", name)


def one_version_each(samples: list[Sample], context: Context) -> list[Sample]:
    """Keeps the best of the versions in one folder. Those that the user named get a warning."""
    versions = [_Version(s) for s in samples if len(s.dataset.obs) >= _LEAST_CELLS]
    if len(versions) < 2 or not context.rules.drops_repeated_cells:
        return samples
    repeats: dict[_Version, list[_Version]] = {version: [] for version in versions}
    for first, second in _candidates(versions):
        if _same_cells(first, second):
            repeats[first].append(second)
            repeats[second].append(first)
    kept: list[_Version] = []
    dropped = []
    for version in sorted((v for v in versions if repeats[v]), key=lambda v: v.rank):
        better = [other for other in kept if other in repeats[version]]
        sample = version.sample
        if beside := [v for v in better if sample.folder and v.sample.folder == sample.folder]:
            dropped.append(sample.name)
            context.note(
                f"{sample.folder}: chose {_described(beside[0])} over {_described(version)}, "
                "which has the same cells. Give a file itself to choose otherwise."
            )
            continue
        if better:
            context.warn(
                f"{better[0].sample.dataset.name} and {sample.dataset.name} seem to hold the same "
                "cells, which now count twice. Give only one of them."
            )
        kept.append(version)
    return [sample for sample in samples if sample.name not in dropped]


def _candidates(versions: list[_Version]) -> Iterator[tuple[_Version, _Version]]:
    """The pairs that are worth comparing, of which each sample has few."""
    is_candidate = _share_barcodes(versions)
    crowded = np.flatnonzero(is_candidate.sum(axis=1) > _MOST_CANDIDATES)
    if len(crowded):
        # Plates have the same names for their wells, so their counts have to tell.
        sketches = np.array([versions[number].sketch() for number in crowded])
        likeness = sketches @ sketches.T
        np.fill_diagonal(likeness, -1)
        cutoff = np.sort(likeness, axis=1)[:, -min(_MOST_CANDIDATES, len(crowded))]
        is_alike = likeness >= np.maximum(cutoff, _LEAST_LIKENESS)
        # The fullest cells of a matrix of all barcodes are not those of its called cells.
        sizes = np.array([len(versions[number].sample.dataset.obs) for number in crowded])
        is_alike |= sizes > _UNCALLED_FACTOR * sizes[:, None]
        is_candidate[np.ix_(crowded, crowded)] &= is_alike | is_alike.T
    for first, second in np.argwhere(np.tril(is_candidate)):
        yield versions[first], versions[second]


def _share_barcodes(versions: list[_Version]) -> np.ndarray:
    """For each two samples, whether one has many of a few barcodes drawn from the other."""
    from scipy.sparse import csr_array

    drawn = [list(map(_core, version.drawn_names)) for version in versions]
    barcodes = pd.Index(dict.fromkeys(chain.from_iterable(drawn)), dtype=object)

    def incidence(places: list[np.ndarray]) -> Any:
        indptr, indices = np.cumsum([0, *map(len, places)]), np.concatenate(places)
        return csr_array((np.ones(len(indices)), indices, indptr), (len(places), len(barcodes)))

    asked = incidence([barcodes.get_indexer(pd.Index(own, dtype=object)) for own in drawn])
    found = asked @ incidence([version.places_in(barcodes) for version in versions]).T
    is_shared = found.toarray() >= _LEAST_SHARED * np.array(list(map(len, drawn)))[:, None]
    np.fill_diagonal(is_shared, False)
    return is_shared | is_shared.T


def _described(version: _Version) -> str:
    return f"{version._path.lstrip('/')} ({len(version.sample.dataset.obs):,} cells)"


def _same_cells(first: _Version, second: _Version) -> bool:
    small, large = sorted([first, second], key=lambda version: len(version.sample.dataset.obs))
    names = small.sample.dataset.obs.index
    if (large.find(small.drawn_names) >= 0).mean() < _LEAST_SHARED:
        return False
    namesakes = large.find(names[small.probe])
    if len(set(namesakes[namesakes >= 0])) < _LEAST_CELLS:
        return False
    ours, theirs = small.fetch(small.probe[namesakes >= 0]), large.fetch(namesakes[namesakes >= 0])
    sizes = np.array([np.diff(ours.indptr), np.diff(theirs.indptr)])
    frames = [small.sample.dataset.var, large.sample.dataset.var]
    if frames[0].index.equals(frames[1].index):
        places = np.arange(len(frames[0]))
        # Versions that differ much in depth agree on which cells are the full ones.
        is_alike = sizes.std(axis=1).min() == 0 or np.corrcoef(sizes)[0, 1] > 0.1
        if not is_alike and abs(np.log((sizes[0].mean() + 1) / (sizes[1].mean() + 1))) < 0.1:
            return False
    else:
        _, (keys, others) = genes.match_genes(frames)
        places = others.get_indexer(keys)
    shared = np.flatnonzero((places >= 0) & (ours.getnnz(axis=0) > 0))
    shared = shared[:: max(1, len(shared) // _PROBE_GENES)]
    if len(shared) < _LEAST_GENES:
        return False
    return _namesakes_agree(ours[:, shared].toarray(), theirs[:, places[shared]].toarray())


def _namesakes_agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether row i of one is row i of the other, after some scaling, correction or subsampling.

    Two cells of one type are alike too, so the yardstick is the most alike of the other cells.
    """
    seen, also = (ours != 0).astype(np.float32), (theirs != 0).astype(np.float32)
    both = seen @ also.T
    # The share of a cell's genes that the other lacks: none, if it is a thinned or scaled copy.
    distances = [
        1 - both / np.maximum(seen.sum(axis=1), 1)[:, None],
        1 - both.T / np.maximum(also.sum(axis=1), 1)[:, None],
        1 - _standardized(ours) @ _standardized(theirs).T,
    ]
    for distance in distances:
        own = np.diag(distance).copy()
        np.fill_diagonal(distance, np.inf)
        if np.median(own) + 1e-3 < _NEARER * np.median(distance.min(axis=1)):
            return True
    return False


def _standardized(cells: np.ndarray) -> np.ndarray:
    """Each gene's ranks across the cells, which scaling and logarithms nearly keep; unit rows."""
    ranks = pd.DataFrame(cells).rank().to_numpy() - (len(cells) + 1) / 2
    ranks = ranks - ranks.mean(axis=1, keepdims=True)
    return ranks / np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-9)
