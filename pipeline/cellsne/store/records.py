"""Completion records: the metadata of a Zarr group, whose attributes carry their own checksum."""

import json
from typing import Any

import google_crc32c

from cellsne.store.storage import Storage, StorageError

METADATA = "zarr.json"


class Damaged(StorageError):
    """Something stored is missing, or is not what was written."""

    def __init__(self, place: str, problem: str) -> None:
        super().__init__(place, problem)
        self.place = place
        self.problem = problem

    def __str__(self) -> str:
        return (
            f"{self.place}: {self.problem}.\n"
            "Run the same `cellsne run` command again: it recomputes what is damaged or missing."
        )


def canonical(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def write_record(storage: Storage, group: str, record: dict[str, Any]) -> None:
    storage.write(f"{group}/{METADATA}", [encode_record(record)])


def read_record(storage: Storage, group: str) -> dict[str, Any]:
    """Raises FileNotFoundError if there is none, and Damaged if any byte of it has changed."""
    return parse_record(storage.read(f"{group}/{METADATA}"), f"{storage}/{group}")


def parse_record(stored: bytes, place: str) -> dict[str, Any]:
    try:
        record = json.loads(stored)["attributes"]["cellsne"]
        if encode_record(record) == stored:
            return record
    except (ValueError, KeyError, TypeError):
        pass
    raise Damaged(place, "its record is damaged")


def find_record(storage: Storage, group: str) -> dict[str, Any] | None:
    """The record, if it is there and whole."""
    try:
        return read_record(storage, group)
    except (FileNotFoundError, Damaged):
        return None


def encode_record(record: dict[str, Any]) -> bytes:
    attributes = {"cellsne": record, "crc32c": google_crc32c.value(canonical(record))}
    return canonical({"zarr_format": 3, "node_type": "group", "attributes": attributes})
