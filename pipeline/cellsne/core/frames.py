"""Data frames and small records as plain arrays, so that a block can hold them without pickle."""

import json
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.records import Arrays, Block

_AFTER_INDEX = b'], "index_name": '


def pack_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def unpack_json(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _labels(values: Any) -> list[Any]:
    """Values as JSON can hold them: numbers, truth values, text, and None where missing."""
    labels = np.asarray(values, dtype=object)
    if pd.api.types.infer_dtype(labels, skipna=False) == "string":
        return labels.tolist()
    items = [label.item() if isinstance(label, np.generic) else label for label in labels]
    return [
        None if missing else item if isinstance(item, bool | int | float) else str(item)
        for item, missing in zip(items, pd.isna(labels), strict=True)
    ]


def pack(frame: pd.DataFrame, prefix: str) -> Arrays:
    """One JSON array with the names and the text, and one more array for each other column."""
    arrays, columns = {}, []
    for number, (name, column) in enumerate(frame.items()):
        record: dict[str, Any] = {"name": str(name)}
        if isinstance(column.dtype, pd.CategoricalDtype):
            ordered = bool(column.cat.ordered)
            record |= {"categories": _labels(column.cat.categories), "ordered": ordered}
            arrays[f"{prefix}_{number}"] = column.cat.codes.to_numpy()
        elif _is_numeric(column.dtype):
            arrays[f"{prefix}_{number}"] = column.to_numpy()
        else:
            nullable = _is_numeric(getattr(column.dtype, "numpy_dtype", None))
            record |= {"values": _labels(column), "type": str(column.dtype) if nullable else "O"}
        columns.append(record)
    index_name = None if frame.index.name is None else str(frame.index.name)
    header = {"index": _labels(frame.index), "index_name": index_name, "columns": columns}
    return {prefix: pack_json(header), **arrays}


def unpack(block: Block, prefix: str) -> pd.DataFrame:
    """Text comes back as plain Python strings, which every version of AnnData can write."""
    header = unpack_json(block[prefix])
    index = pd.Index(_objects(header["index"]), dtype=object, copy=False, name=header["index_name"])
    frame = _columns(block, prefix, header["columns"], len(index))
    frame.index = index
    return frame


def unpack_columns(block: Block, prefix: str, rows: int) -> pd.DataFrame:
    """The same frame with its `rows` numbered. Their names take most of the time to read."""
    text = block[prefix].tobytes()
    # Within a name, a quote would be escaped.
    end = text.find(_AFTER_INDEX)
    header = json.loads(text if end < 0 else b"{" + text[end + 2 :])
    return _columns(block, prefix, header["columns"], rows)


def _objects(values: list[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _columns(block: Block, prefix: str, records: list[Any], rows: int) -> pd.DataFrame:
    columns = {}
    for number, record in enumerate(records):
        if "values" in record:
            column = pd.Series(record["values"], dtype=record["type"])
        elif "categories" in record:
            labels = record["categories"]
            is_text = any(isinstance(label, str) for label in labels)
            categories = pd.Index(labels, dtype=object if is_text else None)
            codes = block[f"{prefix}_{number}"].copy()
            column = pd.Series(pd.Categorical.from_codes(codes, categories, record["ordered"]))
        else:
            column = pd.Series(block[f"{prefix}_{number}"], copy=True)
        columns[record["name"]] = column
    return pd.DataFrame(columns, index=pd.RangeIndex(rows))
