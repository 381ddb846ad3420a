"""Progress on standard error: a bar for each stage on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cellsne.engine.observer import Observer

SECONDS_BETWEEN_LINES = 15.0
NAME_WIDTH = 13


def format_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def say(text: str) -> None:
    """Write a line without tearing a bar."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        tqdm.write(text, file=sys.stderr)
    else:
        print(text, file=sys.stderr, flush=True)


class Lines(Observer):
    """One line for each stage, and one now and then during a long one."""

    def __init__(self) -> None:
        # What each stage took this time; None if it was reused.
        self.seconds: dict[str, float | None] = {}
        self._stage = ""
        self._last_line = 0.0

    def started(self, stage: str) -> None:
        self._stage = stage
        self._last_line = time.monotonic()

    def advanced(self, step: str, done: int, total: int) -> None:
        if time.monotonic() - self._last_line > SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            say(
                f"{self._stage:<{NAME_WIDTH}}{step}: {done:,}" + (f" of {total:,}" if total else "")
            )

    def finished(self, stage: str, seconds: float, reused: bool) -> None:
        self.seconds[stage] = None if reused else seconds
        outcome = "reused" if reused else f"done in {format_seconds(seconds)}"
        say(f"{stage:<{NAME_WIDTH - 1}} {outcome}")

    def close(self) -> None:
        pass


class Bars(Lines):
    """A bar for the step at hand, which gives way to the stage's line."""

    _bar: Any = None
    _step = ""

    def started(self, stage: str) -> None:
        super().started(stage)
        self.advanced("", 0, 0)

    def advanced(self, step: str, done: int, total: int) -> None:
        from tqdm import tqdm

        if self._bar is None or step != self._step:
            self.close()
            self._step = step
            counted = (
                " {bar} {n}/{total} [{elapsed}<{remaining}]" if total else " {n}" if step else ""
            )
            self._bar = tqdm(
                desc=f"{self._stage:<{NAME_WIDTH}}{step or '...'}",
                total=total or None,
                initial=done,
                bar_format="{desc}" + counted,
                leave=False,
                dynamic_ncols=True,
                file=sys.stderr,
            )
        self._bar.update(done - self._bar.n)

    def finished(self, stage: str, seconds: float, reused: bool) -> None:
        self.close()
        super().finished(stage, seconds, reused)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@contextmanager
def show_progress() -> Iterator[Lines]:
    observer = Bars() if sys.stderr.isatty() else Lines()
    try:
        yield observer
    finally:
        observer.close()
