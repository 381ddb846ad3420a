"""with_fault.py STAGE DONE SHELL ARGUMENTS...: cellsne, with a shell command run in mid-stage.

The tasks go on meanwhile. In the command, $PPID is the driver.
"""

import signal
import subprocess
import sys

from cellsne.cli.main import main
from cellsne.cli.progress import Lines

stage, least, shell = sys.argv[1:4]
del sys.argv[1:4]
pending = [shell]


def advanced(self, step, done, total):
    if self._stage == stage and done >= int(least) and pending:
        subprocess.run(pending.pop(), shell=True, check=True)


Lines.advanced = advanced
# A shell leaves SIGINT ignored in what it starts in the background.
signal.signal(signal.SIGINT, signal.default_int_handler)
raise SystemExit(main())
