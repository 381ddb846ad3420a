"""cellsne submit"""

import argparse
import shlex

from cellsne.cli.options import RUN_GROUPS, add_run_arguments, requested_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cellsne submit INPUT... --out RUN [--config FILE] [--dry-run] [settings]"
    parser.add_argument("--dry-run", action="store_true", help="print the scripts; queue nothing")
    add_run_arguments(parser, (*RUN_GROUPS, "Queue"))


def execute(args: argparse.Namespace) -> int:
    from cellsne.engine import submission

    request = submission.prepare(requested_run(args))
    if args.dry_run:
        for role, script in submission.scripts(request).items():
            print(f"# ----- the {role}'s job -----\n{script}")
        return 0
    jobs = submission.submit(request)
    print(f"Queued as job {jobs.drivers[-1]}. You can log out. Logs go to {jobs.folder}.")
    print(f"Follow it with: cellsne status {shlex.quote(args.out)}")
    return 0
