"""From a sample as its file has it to the features and values that a run uses."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
import pandas as pd

from cellsne.core.sparse import Csr
from cellsne.errors import InputError
from cellsne.readers.dataset import Context, Dataset, clean_rows, listed, no_such
from cellsne.readers.io.files import reading
from cellsne.readers.matrices.sparse import move_columns
from cellsne.readers.matrices.values import Kind, classify, log_base, sample_cells
from cellsne.readers.names import genes
from cellsne.readers.names.vocabulary import CONTROLS, control_type
from cellsne.readers.source import Values
from cellsne.settings.inputs import as_tuple

_GENES = "Gene Expression"
_TYPES = [genes.simplified(name) for name in (_GENES, *CONTROLS)]


@dataclass
class Selection:
    """A dataset and the place of each of its features among those kept; -1 drops one."""

    dataset: Dataset
    destination: np.ndarray
    width: int

    @classmethod
    def of(cls, dataset: Dataset, context: Context) -> "Selection":
        if dataset.selection is not None:
            return dataset.selection
        kept = _kept_types(dataset, context) & _kept_genome(dataset, context)
        if not kept.any():
            raise InputError(
                f"{dataset.name} has no feature of that type in that genome.",
                "Change --feature-types or --genome.",
            )
        return cls(dataset, np.where(kept, np.cumsum(kept) - 1, -1), int(kept.sum()))

    @cached_property
    def var(self) -> pd.DataFrame:
        """The features that were selected, whatever a join with other samples then drops."""
        kept = self.destination >= 0
        return self.dataset.var if kept.all() else self.dataset.var[kept]

    def move_to(self, places: np.ndarray, width: int) -> None:
        """Give each feature of `var` its place in a list of several samples' genes."""
        if len(places) == len(self.destination):
            self.destination = places
        else:
            self.destination[self.destination >= 0] = places
        self.width = width

    def places_of_columns(self) -> np.ndarray:
        """For each column of the sample's file, its place among the genes, or -1."""
        return self.destination

    def not_counts(self, kind: Values) -> InputError:
        return not_counts(self.dataset, kind)

    def rows(self, start: int, stop: int, *, signed: bool) -> Csr:
        rows = self.dataset.rows(start, stop, signed=signed)
        if np.array_equal(self.destination, np.arange(len(self.destination))):
            return rows
        return move_columns(rows, self.destination, self.width)

    def kind(self) -> Kind:
        return classify(self._sample())

    def log_base(self) -> float:
        """The base of logged values: the one that they show, or the one that the file states."""
        return log_base(self._sample()) or self.dataset.stated_log_base or math.e

    def _sample(self) -> Csr:
        return sample_cells(partial(self.rows, signed=True), len(self.dataset.obs), self.width)


def _declared_types(var: pd.DataFrame) -> pd.Series | None:
    declared = genes.find_column(var, ("featuretypes", "featuretype"))
    # CELLxGENE has a column of this name for biotypes, all of which are genes.
    return None if declared is None or "protein_coding" in declared.tolist() else declared


# The samples of a study nearly always have the same features.
@lru_cache(maxsize=2)
def _control_types(names: tuple[str, ...], symbols: tuple[str, ...]) -> tuple[str | None, ...]:
    return tuple(
        control_type(name) or (None if symbol == name else control_type(symbol))
        for name, symbol in zip(names, symbols, strict=True)
    )


def feature_types(var: pd.DataFrame, context: Context) -> pd.Series | None:
    """Each feature's type as the input declares it, except that controls are known by name."""
    declared = _declared_types(var)
    if not context.rules.infers_feature_types:
        return declared
    controls = _control_types(tuple(var.index.tolist()), tuple(genes.gene_symbols(var)))
    if not any(controls):
        return declared
    # Parse has the genome where Cell Ranger has the type.
    has_types = declared is not None and declared.map(genes.simplified).isin(_TYPES).any()
    types = declared.tolist() if declared is not None and has_types else [_GENES] * len(var)
    return pd.Series(
        [
            control if control and genes.simplified(type) == _TYPES[0] else type
            for type, control in zip(types, controls, strict=True)
        ],
        var.index,
        object,
    )


def _kept_types(dataset: Dataset, context: Context) -> np.ndarray:
    wanted = as_tuple(context.settings.feature_types)
    # Cytometry has antibodies and no genes, and a representation is used whole.
    is_whole = dataset.is_cytometry or context.settings.use_rep is not None
    declared = _declared_types(dataset.var)
    types = declared if is_whole else feature_types(dataset.var, context)
    everything = np.ones(len(dataset.var), bool)
    if wanted == ("all",) or (types is None and wanted in ((), (_GENES,))):
        return everything
    offered = Counter(() if types is None else types.tolist())
    spelling = {genes.simplified(name): name for name in offered}
    for name in wanted:
        if genes.simplified(name) not in spelling:
            raise no_such(dataset.name, "feature type", name, "--feature-types", offered)
    chosen = {spelling.get(genes.simplified(name)) for name in wanted or [_GENES]}
    if types is None or chosen == {None}:
        return everything
    if context.rules.infers_feature_types:
        # One type may be spelled in several ways.
        chosen = {name for name in offered if spelling[genes.simplified(name)] in chosen}
    by_name = types[
        np.ones(len(types), bool) if declared is None else types.to_numpy() != declared.to_numpy()
    ]
    dropped = [
        f"{count:,} {name}"
        + "".join(f" such as {first}" for first in by_name.index[by_name == name][:1])
        for name, count in offered.items()
        if name not in chosen
    ]
    if dropped:
        context.note(
            f"{dataset.name}: dropped features of other types ({listed(dropped)}). "
            "--feature-types chooses which to keep."
        )
    return types.isin(chosen).to_numpy()


def _kept_genome(dataset: Dataset, context: Context) -> np.ndarray:
    wanted = context.settings.genome
    genomes = genes.find_column(dataset.var, ("genome",))
    if genomes is None and wanted is not None:
        # Cell Ranger's text files name the genome only in a prefix, as in mm10___Xkr4.
        genomes = dataset.var.index.to_series().str.extract(r"^([^_]+)_", expand=False).fillna("")
    offered = [] if genomes is None else sorted(set(genomes.tolist()) - {""})
    if genomes is None or wanted is None:
        if len(offered) > 1:
            context.note(f"{dataset.name}: kept the genomes {listed(offered)}. --genome picks one.")
        return np.ones(len(dataset.var), bool)
    if wanted not in offered:
        raise no_such(dataset.name, "genome", wanted, "--genome", offered)
    # Antibodies and guides belong to no genome.
    return genomes.isin([wanted, ""]).to_numpy()


def layer_kinds(dataset: Dataset) -> dict[str, Kind]:
    """The kind of values in each of the other matrices that can be read."""
    kinds = {}
    for layer, open_layer in dataset.layers.items():
        try:
            with reading(dataset.name):
                matrix = open_layer()
            rows = partial(clean_rows, layer, matrix, cells=lambda: dataset.obs.index, signed=True)
            kinds[layer] = classify(sample_cells(rows, *matrix.shape))
        except InputError:
            # A layer that nobody asked for, such as velocities with NaN, must not stop a run.
            continue
    return kinds


def _better_layer(dataset: Dataset, *, or_logged: bool) -> str | None:
    kinds = layer_kinds(dataset)
    likely_first = sorted(kinds, key=lambda layer: not ("count" in layer or "raw" in layer))
    looks = {"counts": "raw", "fractional": "raw"} | ({"logged": "logged"} if or_logged else {})
    for kind, look in looks.items():
        for layer in likely_first:
            if kinds[layer] == kind:
                called = layer if layer in ("X", ".raw") else f'The layer "{layer}"'
                flag = "raw" if layer == ".raw" and "raw" not in dataset.layers else layer
                return f"{called} looks {look}: add --layer {flag}."
    return None


def not_counts(dataset: Dataset, kind: Values) -> InputError:
    """What to tell the user of logged or scaled values."""
    subject = f"{dataset.name}: {dataset.element}"
    if dataset.is_cytometry:
        return InputError(
            f"{subject} holds intensities, not counts.",
            "Add --transform arcsinh, or --transform none if they are transformed already.",
        )
    if kind == "scaled":
        return InputError(
            f"{subject} holds negative values, so it is not raw counts.",
            _better_layer(dataset, or_logged=True)
            or "Give the counts, or keep these scaled values with --transform none.",
        )
    return InputError(
        f"{subject} looks log-transformed already, so it is not normalised or logged again.",
        _better_layer(dataset, or_logged=False) or "If it holds counts, add --transform log1p.",
    )
