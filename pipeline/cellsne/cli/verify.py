"""cellsne verify"""

import argparse

from cellsne.store.storage import open_storage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run folder")


def execute(args: argparse.Namespace) -> int:
    from cellsne.core.machine import usable_cores
    from cellsne.engine.maintenance.verify import verify

    storage = open_storage(args.run)
    verdict = verify(storage, usable_cores())
    remedies = [(verdict.damage, "Run the same `cellsne run` command again: it recomputes these.")]
    remedies += [
        (
            damage,
            f"These belong to the earlier map {key}: run its command, or `clean --earlier-maps`.",
        )
        for key, damage in verdict.earlier_damage.items()
    ]
    for damage, remedy in remedies:
        for each in damage:
            print(f"damaged: {each.place.removeprefix(f'{storage}/')}: {each.problem}")
        if damage:
            print(remedy)
    count = sum(len(damage) for damage, _ in remedies)
    print(f"{verdict.blocks:,} blocks checked: {f'{count:,} damaged' if count else 'all whole'}.")
    if verdict.unfinished:
        print(f"Not finished yet: {', '.join(verdict.unfinished)}.")
    return 1 if count else 0
