"""Several samples as one matrix: genes matched, and cells kept apart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.sparse import Csr, stack
from cellsne.errors import InputError
from cellsne.readers.dataset import Context, Dataset, listed, named
from cellsne.readers.io.files import File
from cellsne.readers.names import genes
from cellsne.readers.samples.selection import Selection
from cellsne.readers.samples.sheet import limits_in
from cellsne.readers.source import SIGNED, InputSample, Values

# Of the smaller of two gene lists. Human and mouse symbols share about 0.1%.
MIN_SHARED_GENES = 0.1
_DEPTH_CELLS = 48


@dataclass
class Sample:
    """`columns` are a sample sheet's; None means that no sheet named the sample."""

    name: str
    dataset: Dataset
    columns: dict[str, object] | None = None
    metadata: File | None = None
    # The folder or archive in which it was found, unless the user named the sample itself.
    folder: str | None = None
    # Its row in a sample sheet, in words.
    where: str | None = None

    def __str__(self) -> str:
        return self.name if self.where is None else f"{self.name} ({self.where})"


@dataclass
class Combined:
    """All that a run reads."""

    samples: Sequence[Sample]
    parts: list[Selection]
    obs: pd.DataFrame
    var: pd.DataFrame
    values: Values
    # Of logged values. None stands for e.
    log_base: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.obs), self.parts[0].width

    def not_counts(self) -> InputError | None:
        if self.values not in ("logged", "scaled"):
            return None
        return self.parts[0].not_counts(self.values)

    def input_samples(self) -> list[InputSample]:
        found, first = [], 0
        for sample in self.samples:
            names = sample.dataset.obs.index
            is_renamed = len(names) > 0 and self.obs.index[first] == f"{names[0]}-{sample.name}"
            suffix, limits = f"-{sample.name}" * is_renamed, limits_in(sample.columns or {})
            found.append(InputSample(sample.name, len(names), suffix, _depths(sample), limits))
            first += len(names)
        return found

    def rows(self, start: int, stop: int) -> Csr:
        pieces, first = [], 0
        for part in self.parts:
            count = len(part.dataset.obs)
            low, high = max(start - first, 0), min(stop - first, count)
            if low < high:
                pieces.append(part.rows(low, high, signed=self.values in SIGNED))
            first += count
        return stack(pieces)


def _depths(sample: Sample) -> dict[str, tuple[int, float]]:
    """The non-zeros and the sum of each of the first few cells that has any."""
    names = sample.dataset.obs.index
    if not len(names):
        return {}
    rows = sample.dataset.rows(0, min(len(names), _DEPTH_CELLS), signed=True)
    spans = zip(names, pairwise(rows.indptr.tolist()), strict=False)
    return {
        name: (stop - start, float(rows.data[start:stop].sum(dtype=np.float64)))
        for name, (start, stop) in spans
        if stop > start
    }


def combine(samples: Sequence[Sample], context: Context) -> Combined:
    parts = [Selection.of(sample.dataset, context) for sample in samples]
    values = _common_values(samples, parts, context)
    base = _common_log_base(samples, parts, context) if values == "logged" else None
    for part in _with_distinct_genes(parts).values():
        if not part.dataset.is_cytometry and (dates := genes.turned_into_dates(part.var)):
            context.warn(
                f"{part.dataset.name}: a spreadsheet seems to have turned gene names into dates "
                f"({listed(dates, 5)}). They are kept as they are."
            )
    if values == "representation" and len({part.width for part in parts}) > 1:
        raise InputError(
            "The samples' representations differ in width.", "Compute one for all the samples."
        )
    var = parts[0].var if len(parts) == 1 else _match(samples, parts, context)
    what = _feature_word(parts)
    var = named([]) if values == "representation" else _with_unique_names(var, what, context)
    obs = _join_cells(samples, context)
    return Combined(samples, parts, _with_unique_names(obs, "cell", context), var, values, base)


def _with_distinct_genes(parts: list[Selection]) -> dict[int, Selection]:
    """The first part of each list of genes. Stored samples with equal lists share one frame."""
    first: dict[int, Selection] = {}
    for part in parts:
        first.setdefault(id(part.var), part)
    return first


def _feature_word(parts: list[Selection]) -> str:
    return "marker" if parts[0].dataset.is_cytometry else "gene"


def _common_values(samples: Sequence[Sample], parts: list[Selection], context: Context) -> Values:
    if context.settings.use_rep is not None:
        return "representation"
    kinds = [part.kind() for part in parts]
    is_cytometry = all(part.dataset.is_cytometry for part in parts)
    if is_cytometry and "scaled" in kinds:
        # Compensation leaves negative values in some tubes, and none in others.
        return "scaled"
    if set(kinds) <= {"counts", "fractional"}:
        if "fractional" not in kinds:
            return "counts"
        if not is_cytometry:
            context.note("The values are fractional, and are taken as counts.")
        return "fractional"
    if len(set(kinds)) > 1:
        # The odd ones first.
        pairs = sorted(zip(samples, kinds, strict=True), key=lambda pair: kinds.count(pair[1]))
        each = listed(f"{sample.name} {kind}" for sample, kind in pairs)
        each += f". See {pairs[0][0].where}" * bool(pairs[0][0].where)
        raise InputError(
            f"The samples hold different kinds of values: {each}.",
            "Give raw counts for every sample; --layer chooses where they are.",
        )
    return kinds[0]


def _common_log_base(
    samples: Sequence[Sample], parts: list[Selection], context: Context
) -> float | None:
    bases = [part.log_base() for part in parts]
    if len(set(bases)) > 1:
        each = listed(f"{s.name} {base:.3g}" for s, base in zip(samples, bases, strict=True))
        context.warn(
            f"The samples seem to be logged to different bases ({each}), so their values cannot be "
            "compared. Give raw counts; --layer chooses where they are."
        )
    elif bases[0] != math.e:
        context.note(f"The values are taken as logarithms to the base {bases[0]:g}.")
        return bases[0]
    return None


def _with_unique_names(frame: pd.DataFrame, what: str, context: Context) -> pd.DataFrame:
    if frame.index.is_unique:
        return frame
    repeated = frame.index[frame.index.duplicated()].unique()
    context.warn(
        f"Some {what} names are repeated ({listed(repeated, 5)}). "
        "They were made unique with -1, -2 and so on."
    )
    # AnnData refuses an index that is named after a column with other values.
    return frame.set_axis(genes.make_unique(frame.index).rename(None))


def _match(samples: Sequence[Sample], parts: list[Selection], context: Context) -> pd.DataFrame:
    """Point each part's features at the common list of genes, and give that list."""
    distinct = _with_distinct_genes(parts)
    frames = [part.var for part in distinct.values()]
    first_samples = {id(part): sample for part, sample in zip(parts, samples, strict=True)}
    examples = [first_samples[id(part)] for part in distinct.values()]
    matched_by, keys = genes.match_genes(frames)
    what = _feature_word(parts)
    kin = "panel" if parts[0].dataset.is_cytometry else "species"
    fullest = max(range(len(keys)), key=lambda number: len(keys[number]))
    for sample, own in zip(examples, keys, strict=True):
        if (count := own.isin(keys[fullest]).sum()) < MIN_SHARED_GENES * len(own):
            raise InputError(
                f"The samples {sample} and {examples[fullest]} share almost no {what}s: "
                f"{count:,} of {len(own):,}, matched by {matched_by}. One has {listed(own[:3])}; "
                f"the other has {listed(keys[fullest][:3])}.",
                f"Check that they are of one {kin} and name {what}s alike, or run them one by one.",
            )
    every = keys[0].append(keys[1:])
    first = ~every.duplicated()
    in_all = every.value_counts().reindex(every).to_numpy() == len(keys)
    is_union = context.settings.join == "union"
    chosen = first if is_union else first & in_all
    n_shared = int((first & in_all).sum())
    if not is_union and n_shared < MIN_SHARED_GENES * min(map(len, keys)):
        raise InputError(
            f"Almost no {what}s are in all {len(parts)} samples: {n_shared:,} of {first.sum():,}.",
            f"Keep every {what} with --join union.",
        )
    context.note(
        f"{len(parts)} samples, with {what}s matched by {matched_by}: {n_shared:,} of "
        f"{first.sum():,} are in every sample. Kept the {context.settings.join}"
        + (f", with zeros where a sample lacks a {what}." if is_union else "; see --join.")
    )
    common = every[chosen]
    places = {
        genes_id: common.get_indexer(own) for genes_id, own in zip(distinct, keys, strict=True)
    }
    for part in parts:
        part.move_to(places[id(part.var)], len(common))
    return _concatenate(frames)[chosen]


def _concatenate(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Frames end to end. A column that some lack, or type differently, stays writable."""
    index = frames[0].index.append([frame.index for frame in frames[1:]]).rename(None)
    columns = {}
    for name in dict.fromkeys(name for frame in frames for name in frame.columns):
        present = [frame[name] for frame in frames if name in frame]
        if len(present) == len(frames) and all(c.dtype == present[0].dtype for c in present):
            columns[name] = pd.concat(present).array
            continue
        pieces = [
            frame[name].to_numpy(object) if name in frame else np.full(len(frame), None)
            for frame in frames
        ]
        is_label = any(isinstance(column.dtype, pd.CategoricalDtype) for column in present)
        columns[name] = settle(np.concatenate(pieces), as_labels=is_label)
    return pd.DataFrame(columns, index=index)


def settle(values: np.ndarray, *, as_labels: bool = False) -> object:
    """Python objects, some missing, as a column of one type: truth, numbers or categories."""
    missing = pd.isna(values)
    kind = "label" if as_labels else pd.api.types.infer_dtype(values[~missing])
    if kind == "boolean":
        return pd.array(values, dtype="boolean") if missing.any() else values.astype(bool)
    if kind == "integer" and not missing.any():
        return values.astype(np.int64)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return np.where(missing, np.nan, values).astype(np.float64)
    return pd.Categorical(
        [None if gap else str(value) for value, gap in zip(values, missing, strict=True)]
    )


def _join_cells(samples: Sequence[Sample], context: Context) -> pd.DataFrame:
    frames = [sample.dataset.obs for sample in samples]
    obs = frames[0] if len(frames) == 1 else _concatenate(frames)
    number = np.repeat(np.arange(len(samples)), [len(frame) for frame in frames])
    names = pd.Categorical.from_codes(number, [sample.name for sample in samples])
    if len(samples) == 1 and samples[0].columns is None:
        return obs
    added: dict[str, object] = {"sample": names}
    sheets = [sample.columns or {} for sample in samples]
    for key in dict.fromkeys(key for sheet in sheets for key in sheet):
        added[key] = settle(np.array([sheet.get(key) for sheet in sheets], object))[number]  # type: ignore[index]
    if len(obs.index.unique()) < sum(len(frame.index.unique()) for frame in frames):
        context.note("Barcodes repeat across samples, so each cell's name ends in its sample's.")
        added["barcode"] = obs.index.to_numpy()
        obs = obs.set_axis(named(map("{}-{}".format, obs.index, names)).index)
    return add_columns(obs, added, context)


def add_columns(obs: pd.DataFrame, added: dict[str, object], context: Context) -> pd.DataFrame:
    """New columns for obs. One that is there already, with other values, is kept beside them."""
    columns: dict[str, Any] = dict(obs.reset_index(drop=True).items())
    for key, column in added.items():
        if key in obs and list(map(str, obs[key])) != list(map(str, column)):  # type: ignore[call-overload]
            context.note(f"The input's own column {key!r} is kept as '{key}_original'.")
            columns[f"{key}_original"] = columns[key]
        columns[key] = column
    # Made at once, since pandas warns at each insertion into a wide frame.
    joined = pd.DataFrame(columns, pd.RangeIndex(len(obs)), copy=False)
    joined.index = obs.index.rename(None) if obs.index.name in added else obs.index
    return joined
