"""What a notebook shows: a run's progress, and a finished run."""

import sys
import time
from base64 import b64encode
from html import escape
from typing import Any

from cellsne.engine.observer import Observer
from cellsne.engine.stored import StoredRun

SECONDS_BETWEEN_UPDATES = 0.25


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel. IPython in a terminal shows no HTML."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class NotebookProgress(Observer):
    """One line that is rewritten in place. It is plain HTML, so it needs no widgets."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._shown = 0.0
        self._stage = ""
        self._handle: Any = None

    def __enter__(self) -> "NotebookProgress":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._handle is not None:
            ending = "finished" if kind is None else f"stopped in {self._stage}"
            self._show(f"{ending} after {time.monotonic() - self._start:.1f} s")

    def started(self, stage: str) -> None:
        self._stage = stage
        self._show(stage, "<progress></progress> ")

    def advanced(self, step: str, done: int, total: int) -> None:
        if time.monotonic() - self._shown > SECONDS_BETWEEN_UPDATES:
            counted = f' value="{done}" max="{total}"' if total else ""
            text = f"{self._stage}, {step}: {done:,}" + (f" of {total:,}" if total else "")
            self._show(text, f"<progress{counted}></progress> ")

    def _show(self, text: str, bar: str = "") -> None:
        from IPython.display import display

        self._shown = time.monotonic()
        line = f"cellsne: {text}"
        content = {"text/plain": line, "text/html": f"<div>{bar}{escape(line)}</div>"}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)


def run_as_html(run: StoredRun, picture: bytes | None) -> str:
    """The map, if there is a PNG of it, and what the terminal says at the end of a run."""
    lines = [line for stage in run.stages for line in stage.summary(run[stage])]
    if "embed" not in run:
        lines.append(f"There is no map yet. Finished: {', '.join(run.finished) or 'nothing'}.")
    parts = [f"<p><b>cellsne run</b> in <code>{escape(str(run.storage))}</code></p>"]
    if picture:
        parts.append(
            f'<img alt="The map" style="max-width:min(100%,640px)" '
            f'src="data:image/png;base64,{b64encode(picture).decode()}">'
        )
    summary = escape("\n".join(lines))
    parts.append(f'<pre style="white-space:pre-wrap">{summary}</pre>')
    # Without these classes, a notebook takes text between dollar signs for a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
