"""Cuts the cells into districts, and those into groups, by k-means. No task holds all the cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellsne.core.blocks import Runner, Workspace
from cellsne.core.records import Record, Rows, join, take_rows
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.kernels.arguments import typed
from cellsne.kernels.neighbors.residual_codes import encode_candidates, new_codes
from cellsne.neighbors import kmeans, metrics
from cellsne.neighbors.graph import Order

_GROUPS_A_DISTRICT = 48


class Survey(Record):
    center: np.ndarray  # of each district
    first_cell: np.ndarray  # of each block of the input
    # The fields of a `metrics.EuclideanForm`.
    factor: np.ndarray
    has_null: np.ndarray


class CellsByDistrict(Sent, Order):
    """Some of the input's cells, sorted by district."""

    x: np.ndarray


class Groups(Order):
    group_size: np.ndarray
    center: np.ndarray
    variance: np.ndarray
    radius: np.ndarray


class District(Groups):
    """Its cells, group after group, with the fields of their `Codes`."""

    x: np.ndarray
    words: np.ndarray
    step: np.ndarray
    squared: np.ndarray


class AllGroups(Groups):
    first_group: np.ndarray  # of each district


@dataclass(frozen=True)
class Partition:
    """Rows are numbered through the districts. It keeps the small arrays that it has read."""

    groups: AllGroups
    districts: Sequence[District]
    # The factor on distances.
    scale: float

    @cached_property
    def center(self) -> np.ndarray:
        return typed(self.groups.center)

    @cached_property
    def first_row(self) -> np.ndarray:
        """The row at which each group starts."""
        return np.append(0, np.cumsum(self.groups.group_size))

    @cached_property
    def first_group(self) -> np.ndarray:
        return self.groups.first_group

    def group_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.first_row, rows, side="right") - 1

    def holding(self, first: int, last: int) -> "Partition":
        """The same, with the districts of these groups in memory, as every round reads them."""
        low, high = np.searchsorted(self.first_group, [first, last], side="right") - 1
        districts = list(self.districts)
        districts[low : high + 1] = [own.updated() for own in districts[low : high + 1]]
        return replace(self, districts=districts)

    def runs(self, wanted: np.ndarray) -> Iterator[tuple[slice, District]]:
        """In each district, the range of groups that spans the wanted ones, and its cells."""
        found = np.flatnonzero(wanted)
        ends = np.searchsorted(found, self.first_group)
        for number in np.flatnonzero(np.diff(ends)).tolist():
            first, stop = found[ends[number]], found[ends[number + 1] - 1] + 1
            rows = self.first_row[[first, stop]] - self.first_row[self.first_group[number]]
            yield slice(first, stop), self.districts[number].rows(*rows.tolist())

    def cells(self, groups: np.ndarray) -> np.ndarray:
        """The rows of some groups, given in rising order."""
        wanted = np.zeros(len(self.center), bool)
        wanted[groups] = True
        sizes = np.diff(self.first_row)
        return np.concatenate(
            [cells.x[np.repeat(wanted[run], sizes[run])] for run, cells in self.runs(wanted)]
        )


def district_size(cells: int) -> int:
    return _GROUPS_A_DISTRICT * kmeans.group_size(cells)


def partition(
    runner: Runner, rows: Sequence[Rows], cells: int, metric: str, seed: int
) -> Partition:
    survey = runner.run_exclusive("survey", _survey, rows, cells, metric, seed)
    form = metrics.EuclideanForm(metric, float(survey.factor), bool(survey.has_null))
    # Each district reads from every sender, so their number grows only as the root of the blocks.
    step = max(math.isqrt(len(rows)) // 3, 1)
    sent = runner.map("shuffle", _shuffle, -(-len(rows) // step), rows, step, form, survey)
    routed = shuffle(runner, sent, "x", "cell")
    width = len(survey.center)
    districts = runner.map("districts", _divide, width, routed, kmeans.group_size(cells), seed)
    return Partition(runner.once("groups", _all_groups, districts), districts, form.scale)


def _survey(
    workspace: Workspace, rows: Sequence[Rows], cells: int, metric: str, seed: int
) -> Survey:
    form, first = metrics.survey(rows, metric, workspace.threads)
    rng = np.random.default_rng([seed, 0])
    count = -(-cells // district_size(cells))
    drawn = rng.choice(cells, min(cells, count * kmeans.SAMPLED_PER_DISTRICT), replace=False)
    sample = form(take_rows(rows, np.sort(drawn)))
    return Survey(
        center=kmeans.chained(kmeans.fit_centers(sample, count, rng)),
        first_cell=first,
        factor=np.array(form.factor),
        has_null=np.array(form.has_null),
    )


def _shuffle(
    task: int, rows: Sequence[Rows], step: int, form: metrics.EuclideanForm, survey: Survey
) -> CellsByDistrict:
    x, centers = form(join(rows[task * step : (task + 1) * step]).x), survey.center
    label = kmeans.closest(x, centers) if len(x) else np.zeros(0, int)
    order = np.argsort(label.astype(np.min_scalar_type(len(centers))), kind="stable")
    return CellsByDistrict(
        x=x.take(order, axis=0),
        cell=(survey.first_cell[task * step] + order).astype(np.int32),
        first=np.append(0, np.cumsum(np.bincount(label, minlength=len(centers)))),
    )


def _divide(number: int, routed: Shuffle[CellsByDistrict], size: int, seed: int) -> District:
    received = routed.received(number)
    x = received.x
    groups = kmeans.divide(x, size, np.random.default_rng([seed, 1, number])) if len(x) else []
    order = np.concatenate([np.zeros(0, int), *groups])
    x, first = x.take(order, axis=0), np.cumsum([0, *map(len, groups)])
    sizes, starts = np.diff(first), first[:-1]
    center = typed(np.add.reduceat(x, starts, dtype=np.float64) / sizes[:, None])
    codes = new_codes(*x.shape)
    encode_candidates(x, first, center, codes)
    return District(
        cell=received.cell[order],
        group_size=sizes,
        center=center,
        variance=typed(np.add.reduceat(codes.squared, starts, dtype=np.float64) / sizes),
        radius=np.sqrt(np.maximum.reduceat(codes.squared, starts)),
        x=x,
        **codes._asdict(),
    )


def _all_groups(districts: Sequence[District]) -> AllGroups:
    joined = join(districts)
    return AllGroups(
        cell=joined.cell,
        group_size=joined.group_size,
        center=joined.center,
        variance=joined.variance,
        radius=joined.radius,
        first_group=np.cumsum([0, *(len(district.group_size) for district in districts)]),
    )
