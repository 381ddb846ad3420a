"""The checkpoints of one long task: blocks that are named by the step that they were taken at."""

import logging
from dataclasses import dataclass

from cellsne.core.records import Arrays
from cellsne.store.blocks import StoredBlock, block_numbers
from cellsne.store.records import METADATA, write_record
from cellsne.store.storage import Storage

SUFFIX = ".checkpoints"

log = logging.getLogger("cellsne")


@dataclass(frozen=True)
class Checkpoints:
    storage: Storage
    path: str

    def save(self, step: int, state: Arrays) -> None:
        """The one before is kept too, in case this one is damaged later."""
        write_record(self.storage, self.path, {})
        self._block(step).write(state)
        for older in [other for other in self._steps() if other < step][:-1]:
            self._remove(older)

    def restore(self) -> Arrays | None:
        for step in reversed(self._steps()):
            if self._block(step).damage() is None:
                log.info(f"Resuming from the checkpoint at step {step}.")
                return self._block(step).load()
            self._remove(step)
        return None

    def keep_newest(self) -> None:
        """One is enough for a finished task, to make its result again in a few steps."""
        kept = False
        for step in reversed(self._steps()):
            if kept or self._block(step).damage():
                self._remove(step)
            else:
                kept = True

    def _steps(self) -> list[int]:
        return block_numbers(self.storage, self.path)

    def _block(self, step: int) -> StoredBlock:
        return StoredBlock(self.storage, f"{self.path}/{step}")

    def _remove(self, step: int) -> None:
        # The record goes first, so that a kill leaves an unfinished block and not a damaged one.
        self.storage.remove(f"{self.path}/{step}/{METADATA}")
        self.storage.remove(f"{self.path}/{step}")
