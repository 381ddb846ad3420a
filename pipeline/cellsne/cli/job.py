"""The driver of a submitted run: `python -m cellsne.cli.job RUN INPUT...`, in its jobs folder."""

import json
import os
import sys
import time
from functools import partial
from pathlib import Path

import psutil

from cellsne.api import fulfil
from cellsne.cli.main import explained
from cellsne.cli.progress import Lines, say
from cellsne.cli.run import print_summary
from cellsne.engine import submission
from cellsne.engine.request import Request
from cellsne.execution.jobs import SETTINGS_FILE
from cellsne.execution.queued import queued_cluster
from cellsne.settings import EARLIER_DEFAULTS


class _Stoppable(Lines):
    def __init__(self, clock: submission.Clock) -> None:
        super().__init__()
        self._clock = clock

    def started(self, stage: str) -> None:
        self._clock.check()
        super().started(stage)

    def advanced(self, step: str, done: int, total: int) -> None:
        self._clock.check()
        super().advanced(step, done, total)


def drive(out: str, inputs: list[str]) -> int:
    # The script became this process, so the time of its prologue counts.
    started = psutil.Process().create_time()
    # A job that an earlier release queued goes on as that release would have.
    given = EARLIER_DEFAULTS | json.loads(Path(SETTINGS_FILE).read_text())
    request = Request.of(inputs, out, given)
    storage, settings = request.storage, request.settings
    jobs = submission.enter_job(storage, settings)
    clock = submission.Clock(jobs.queue)
    progress = _Stoppable(clock)
    try:
        with clock.running(settings.walltime_seconds, started):
            run = fulfil(request, progress, partial(queued_cluster, jobs))
    except submission.Stopped:
        if submission.requeue(jobs, storage, settings, str(clock.reason)):
            return 0
        say("Ended by the queue. Finished work is kept: the same submit command resumes.")
        return 1
    print_summary(run, progress.seconds, time.time() - started)
    return 0


if __name__ == "__main__":
    # A normal exit would wait for the tasks that are still running.
    os._exit(explained(lambda: drive(sys.argv[1], sys.argv[2:])))
