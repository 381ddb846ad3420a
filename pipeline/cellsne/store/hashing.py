"""Content hashes, from which the names of stages are made."""

import hashlib
import json
from typing import Any

import numpy as np
import xxhash

from cellsne.store.storage import Storage

_PIECE = 16 * 1024 * 1024
# Small enough to be hashed while it is still in the processor's cache.
_LOCAL_PIECE = 1024 * 1024


def hash_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def hash_array(array: np.ndarray) -> str:
    if array.dtype.kind in "UOT":
        return hash_json(array.tolist())
    content = xxhash.xxh3_128_hexdigest(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hash_json([array.dtype.str, array.shape, content])


def hash_file(storage: Storage, name: str) -> str:
    digest = xxhash.xxh3_128()
    size, piece = storage.size(name), _LOCAL_PIECE if storage.local else _PIECE
    for start in range(0, size, piece):
        digest.update(storage.read(name, start, min(start + piece, size)))
    return digest.hexdigest()
