"""Pack arrays into a page."""

import base64
import json
from typing import Any

import numpy as np
from isal import isal_zlib


def pack(values: np.ndarray | list[Any]) -> dict[str, str]:
    """An array or a long list, in the form that scripts/data/packing.js reads.

    The numbers' first bytes all come before their second ones, since high bytes vary little.
    """
    raw: bytes | memoryview
    if isinstance(values, list):
        kind, raw = "json", json.dumps(values, separators=(",", ":")).encode()
    else:
        numbers = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1, 1)
        kind, raw = values.dtype.name, numbers.view(np.uint8).T.copy().data
    return {"type": kind, "packed": base64.b64encode(isal_zlib.compress(raw, 1)).decode()}


def packed_json(values: np.ndarray) -> str:
    """`pack` as JSON. Base64 needs no escapes, and looking for them is slow."""
    return '{{"type":"{type}","packed":"{packed}"}}'.format(**pack(values))


def script_safe_json(data: Any) -> str:
    """JSON in which no label can close the script element or open a comment."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
