"""labels.json: the names that a user has given to cells, kept by sample and barcode."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cellsne.errors import InputError
from cellsne.store.hashing import hash_json
from cellsne.store.manifest import GIVEN, LABELS
from cellsne.store.storage import Storage

FORMAT = 2


@dataclass(frozen=True)
class NamedSample:
    # None for format 1, which lists the cells of all samples by their names in the run.
    sample: str | None
    # For a few barcodes, the cell's non-zeros and their sum, by which the sample is known again.
    depths: Mapping[str, Sequence[float]]
    # The barcodes that have each name.
    names: Mapping[str, list[str]]

    def by_barcode(self) -> dict[str, str]:
        return {barcode: name for name, barcodes in self.names.items() for barcode in barcodes}


@dataclass(frozen=True)
class LabelFile:
    """A run folder's file of names, or a copy of it that a stage has read."""

    storage: Storage
    name: str = LABELS

    def read(self) -> list[NamedSample]:
        try:
            stored = json.loads(self.storage.read(self.name))
            if stored["format"] > FORMAT:
                raise InputError(
                    f"{self.storage}/{self.name} is in format {stored['format']}, and this "
                    f"cellsne knows formats up to {FORMAT}.",
                    "Upgrade cellsne.",
                )
            if stored["format"] == 1 and stored["checksum"] == hash_json(stored["names"]):
                return [NamedSample(None, {}, stored["names"])]
            if stored["checksum"] == hash_json(stored["samples"]):
                return [NamedSample(**each) for each in stored["samples"]]
        except FileNotFoundError:
            return []
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self.storage}/{self.name}, with the names of cells, is damaged or was edited.",
            "Store the names again with `cellsne label RUN FILE --replace`.",
        )

    def write(self, samples: Sequence[NamedSample]) -> None:
        listed = [vars(each) for each in samples if each.names]
        stored = {"format": FORMAT, "samples": listed, "checksum": hash_json(listed)}
        self.storage.write(self.name, [json.dumps(stored).encode(), b"\n"])

    def frozen(self) -> "LabelFile | None":
        """A copy that is named by its content, and so never changes. None without any names."""
        if not self.read():
            return None
        content = self.storage.read(self.name)
        name = f"{GIVEN}/labels-{hash_json(content.decode())}.json"
        self.storage.write(name, [content])
        return LabelFile(self.storage, name)
