"""Mapping some of a served run's cells, in a process of its own, which takes its memory along."""

import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.report.server.genes import Job

_COMMAND = "import sys; from cellsne.cli.main import main; sys.exit(main())"
_SECONDS_BETWEEN_STEPS = 0.3
_SECONDS_TO_STOP = 10
_FINISHED = re.compile(r"^\S+ +(?:done in|reused)", re.MULTILINE)


def map_cells(run: StoredRun, barcodes: bytes, out: str, scratch: Path) -> Job:
    """Runs `cellsne run --subset`, with a step for its progress. Closing this stops the run."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        cells, log = Path(folder, "cells.csv"), Path(folder, "log")
        cells.write_bytes(barcodes)
        arguments = ["run", run.path, "--subset", str(cells), "--out", out]
        arguments += ["--threads", str(run.settings.threads)] if run.settings.threads else []
        with log.open("wb") as errors:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _COMMAND, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=errors,
            )
        try:
            while process.poll() is None:
                said = log.read_text(errors="replace")
                last = " ".join(said.strip().rpartition("\n")[2].split())
                # The outputs follow the stages.
                share = min(len(_FINISHED.findall(said)) / (len(run.finished) + 4), 1)
                yield {"message": last[:200], "share": share}
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_SECONDS_BETWEEN_STEPS)
        finally:
            _stop(process)
        if process.returncode:
            said = log.read_text(errors="replace").strip()
            reason = said.rpartition("error: ")[2] if "error: " in said else said[-300:]
            raise InputError(f"The cells could not be mapped. {' '.join(reason.split())}")


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
