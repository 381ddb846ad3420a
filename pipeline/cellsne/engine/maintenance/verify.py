"""Find the damage in a run folder."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from cellsne.engine import graph
from cellsne.store import manifest as layout
from cellsne.store.blocks import StoredBlock, block_numbers
from cellsne.store.checkpoints import SUFFIX
from cellsne.store.completion import Completion, stage_path
from cellsne.store.hashing import hash_file
from cellsne.store.records import METADATA, Damaged, find_record, read_record
from cellsne.store.storage import Storage


@dataclass
class Verdict:
    blocks: int = 0
    # Of the current run, and of earlier maps alone, which their own commands repair.
    damage: list[Damaged] = field(default_factory=list)
    earlier_damage: dict[str, list[Damaged]] = field(default_factory=dict)
    unfinished: list[str] = field(default_factory=list)


def verify(storage: Storage, threads: int) -> Verdict:
    """Read every block of the current run and of the kept maps, and the outputs."""
    manifest = layout.read_manifest(storage)
    maps = layout.kept_maps(storage)
    current = layout.map_key(manifest)
    # A map is kept only once it, and every stage that it reads, has finished.
    of_map = graph.upstream([graph.STAGES[layout.MAP_STAGE]])
    finished: set[str] = set()
    for kept in filter(None, maps.values()):
        finished.update(kept["stages"].get(stage.name) for stage in of_map)
    verdict = Verdict()
    seen = set()
    with ThreadPoolExecutor(threads) as pool:
        for key, described in [(current, manifest), *maps.items()]:
            found = verdict.damage if key == current else verdict.earlier_damage.setdefault(key, [])
            if not described:
                found.append(Damaged(f"{storage}/{layout.map_file(key)}", "it is damaged"))
            for name, folder in described.get("stages", {}).items():
                if folder in seen:
                    continue
                seen.add(folder)
                completion = Completion.find(storage, folder)
                blocks = list(_blocks_of(storage, folder, completion))
                verdict.blocks += len(blocks)
                found += filter(None, pool.map(StoredBlock.damage, blocks))
                found += _record_damage(storage, folder, completion, folder in finished)
                if completion is None and key == current:
                    verdict.unfinished.append(name)
    if find_record(storage, layout.STAGES) is None:
        verdict.damage.append(Damaged(f"{storage}/{layout.STAGES}", "its record is damaged"))
    verdict.damage += _output_damage(storage)
    return verdict


def _blocks_of(
    storage: Storage, folder: str, completion: Completion | None
) -> Iterator[StoredBlock]:
    """All that a finished stage must have, and besides, each block that claims to be complete."""
    for blocks in completion.blocks(storage, folder) if completion else ():
        yield from blocks
    for step in storage.children(stage_path(folder)):
        if step != METADATA and (completion is None or step.endswith(SUFFIX)):
            path = f"{stage_path(folder)}/{step}"
            begun = (StoredBlock(storage, f"{path}/{n}") for n in block_numbers(storage, path))
            yield from filter(StoredBlock.exists, begun)


def _record_damage(
    storage: Storage, folder: str, completion: Completion | None, required: bool
) -> Iterator[Damaged]:
    path = stage_path(folder)
    steps = [f"{path}/{step}" for step in completion.steps] if completion else []
    for group in [path, *steps]:
        try:
            read_record(storage, group)
        except Damaged as damage:
            yield damage
        except FileNotFoundError:
            if required or completion:
                yield Damaged(f"{storage}/{group}", "its record is missing")


def _output_damage(storage: Storage) -> Iterator[Damaged]:
    record = layout.find_json(storage, layout.OUTPUT_RECORD)
    for name in filter(record.__contains__, layout.OUTPUTS):
        if not storage.exists(name):
            yield Damaged(f"{storage}/{name}", "it is missing")
        elif hash_file(storage, name) != record[name].get("content"):
            yield Damaged(f"{storage}/{name}", "it has changed since it was written")
