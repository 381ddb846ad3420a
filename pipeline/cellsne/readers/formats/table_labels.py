"""The names and annotations along the sides of a count table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cellsne.readers import limits
from cellsne.readers.dataset import Context, Dataset, listed, named
from cellsne.readers.formats.table_layout import TableLayout
from cellsne.readers.io.files import File
from cellsne.readers.matrices.reshaped import Reshaped
from cellsne.readers.names.genes import find_column, make_unique, simplified
from cellsne.readers.samples.combine import settle
from cellsne.readers.text.columns import typed
from cellsne.readers.text.delimited import NUMBER

Columns = list[tuple[str, list[str]]]


def side_frame(
    file: File, layout: TableLayout, labels: list[list[str]], what: str, context: Context
) -> pd.DataFrame:
    """Names and annotations from each row's text fields. `what` names the rows in a note."""
    columns = [
        (name or f"column_{at + 1}", [label[at] for label in labels])
        for at, name in enumerate(layout.label_columns + layout.trailing_columns)
    ]
    names, further = columns[: layout.n_names], columns[layout.n_names :]
    spelled = {simplified(name): fields for name, fields in columns}
    is_cosmx = {"fov", "cellid"} <= spelled.keys() and all(map(str.isdigit, spelled["cellid"]))
    if is_cosmx and context.rules.knows_cosmx and simplified(columns[0][0]) in ("fov", "cellid"):
        # CosMx numbers the cells afresh in each field of view.
        index, further = list(map("{}_{}".format, spelled["fov"], spelled["cellid"])), columns
        names = []
    elif names:
        index = names[0][1]
    else:
        texts = (
            f for _, f in further if len(set(f)) == len(f) and not all(map(NUMBER.fullmatch, f))
        )
        index = next(texts, [str(number) for number in range(len(labels))])
    if names[1:]:
        moved = listed(name for name, _ in names[1:])
        context.annotation_notes.append(f"{file.name}: took {moved} as annotations of the {what}.")
    return annotated(
        file, named(index).assign(**dict(names[1:])), further, what, layout.separator, context
    )


def annotated(
    file: File, frame: pd.DataFrame, columns: Columns, what: str, separator: str, context: Context
) -> pd.DataFrame:
    if not columns:
        return frame
    given = [name or "unnamed" for name, _ in columns]
    names = make_unique(pd.Index([*frame.columns, *given], dtype=object))[len(frame.columns) :]
    context.note(
        f"{file.name}: took {listed(names, 20)} as annotations of the {what}. --annotations names "
        f"those that are numbers, if this is wrong."
    )
    added = {}
    for name, (_, fields) in zip(names, columns, strict=True):

        def where(at: int, name: str = name) -> str:
            return f"{file.name}: {name!r} of {frame.index[at]!r}"

        added[name] = settle(np.array(typed(fields, separator, context, where), object))
    return frame.assign(**added)


def without_background(dataset: Dataset, context: Context) -> Dataset:
    """CosMx gathers the molecules that lie in no cell as cell 0 of each field of view."""
    numbers = find_column(dataset.obs, ("cellid",))
    if numbers is None or find_column(dataset.obs, ("fov",)) is None:
        return dataset
    cells = (numbers != "0").to_numpy()
    if cells.all():
        return dataset
    limits.check_shape(dataset.name, int(cells.sum()), len(dataset.var))
    context.note(
        f"{dataset.name}: left out the {(~cells).sum():,} rows of cell 0, which hold the "
        "background of a field of view."
    )
    matrix = Reshaped.keeping(dataset, cells, np.ones(len(dataset.var), bool))
    return replace(dataset, matrix=matrix, obs=dataset.obs[cells])
