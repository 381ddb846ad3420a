"""The server's requests. None names a file: runs, columns and layouts are looked up in tables."""

import asyncio
import json
import re
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tornado import web
from tornado.iostream import StreamClosedError

from cellsne.engine.observer import Observer
from cellsne.errors import InputError
from cellsne.report.server.genes import FEWEST_CELLS, Genes, Job
from cellsne.report.server.guard import Guarded, Refusal, explained
from cellsne.report.server.served_run import ServedRun, as_csv
from cellsne.store.hashing import hash_json
from cellsne.store.storage import StorageError

# A terminal would obey control characters.
_NAME = re.compile(r"[^\x00-\x1f\x7f-\x9f]{0,1000}")


@dataclass
class Site:
    # By their part of the address: "" for the run that was asked for, and then its subsets.
    runs: dict[str, ServedRun]
    # One job of each kind runs at a time, which bounds the cores and the memory that they take.
    comparing: asyncio.Lock = field(default_factory=asyncio.Lock)
    mapping: asyncio.Lock = field(default_factory=asyncio.Lock)


class _OfRun(Guarded):
    # How many sets of cells a body holds, each with a bit for every cell.
    masks = 0

    @property
    def site(self) -> Site:
        return self.settings["site"]

    @property
    def served(self) -> ServedRun:
        if (found := self.site.runs.get(self.path_args[0])) is None:
            raise Refusal(404, "There is no such map. Select its cells and map them again.")
        return found

    @property
    def genes(self) -> Genes:
        if self.served.genes is None:
            raise Refusal(404, "This run has no genes.")
        return self.served.genes

    def body_bytes(self) -> int:
        return 0 if self.request.method == "GET" else self.masks * -(-self.served.cells // 8)

    def cells(self, number: int = 0) -> np.ndarray:
        size = len(self.body) // self.masks
        return self.served.mask(bytes(self.body[number * size : (number + 1) * size]))

    def argument(self, name: str) -> str:
        if len(values := self.get_query_arguments(name, strip=False)) != 1:
            raise Refusal(400, f"This request takes one {name}.")
        return values[0]

    async def send(self, kind: str, make: Callable[..., bytes], *arguments: Any) -> None:
        content = await self.in_thread(make, *arguments)
        self.set_header("Content-Type", kind)
        self.finish(content)

    async def stream(self, job: Job) -> None:
        """A line of JSON for each step. The job is closed as soon as the page hangs up."""
        self.set_header("Content-Type", "application/x-ndjson")
        try:
            with suppress(StreamClosedError):
                await self.flush()
                while step := await self.in_thread(_next_step, job):
                    self.write(json.dumps(step, allow_nan=False) + "\n")
                    await self.flush()
        finally:
            await self.in_thread(job.close)


def _next_step(job: Job) -> dict[str, Any] | None:
    try:
        return next(job, None)
    except Exception as error:
        if (known := explained(error)) is None:
            raise
        return {"error": known[1]}


_BYTES, _CSV = "application/octet-stream", "text/csv; charset=utf-8"


class _Page(_OfRun):
    def given_token(self) -> str:
        return self.get_query_argument("token", "")

    async def get(self, _: str) -> None:
        await self.send("text/html; charset=utf-8", self.served.page)


class _Sections(_OfRun):
    async def get(self, _: str) -> None:
        await self.send("application/json", lambda: self.served.sections)


class _Column(_OfRun):
    async def get(self, _: str) -> None:
        if (key := self.argument("key")) not in self.served.column_keys:
            raise Refusal(404, "The cells have no such column.")
        await self.send(_BYTES, self.served.column, key)


class _Layout(_OfRun):
    async def get(self, _: str) -> None:
        if (name := self.argument("name")) not in self.served.layouts:
            raise Refusal(404, "The run has no such layout.")
        await self.send(_BYTES, self.served.layout, name)


class _Gene(_OfRun):
    async def get(self, _: str, gene: str) -> None:
        if int(gene) >= self.genes.run.kept.input_genes:
            raise Refusal(404, "The run has no such gene.")
        await self.send(_BYTES, self.served.gene, int(gene))


class _Cell(_OfRun):
    def get(self, _: str, place: str) -> None:
        if int(place) >= self.served.cells:
            raise Refusal(404, "The run has no such cell.")
        self.finish(self.served.cell_name(int(place)).encode(errors="replace"))


class _Barcodes(_OfRun):
    masks = 1

    async def post(self, _: str) -> None:
        await self.send(_CSV, self.served.barcodes, await self.in_thread(self.cells))


class _Names(_OfRun):
    masks = 1

    async def get(self, _: str) -> None:
        await self.send(_CSV, lambda: as_csv(self.served.names.table()))

    async def put(self, _: str) -> None:
        if not _NAME.fullmatch(name := self.argument("name")):
            raise Refusal(400, "A name is one line of at most 1,000 characters.")
        await self.in_thread(self.served.names.give, name, await self.in_thread(self.cells))
        # The page may be closed before it asks. A failure is told when it does ask, or at the end.
        self.settings["writer"].submit(_try_to_store, self.served)


def _try_to_store(served: ServedRun) -> None:
    with suppress(InputError, StorageError):
        served.names.store()


class _StoredNames(_OfRun):
    async def get(self, _: str) -> None:
        """Answers once all names so far are in the run, or says why they are not."""
        await asyncio.wrap_future(self.settings["writer"].submit(self.served.names.store))


class _TopGenes(_OfRun):
    masks = 2

    async def post(self, _: str) -> None:
        job = await self.in_thread(lambda: self.genes.compare(self.cells(0), self.cells(1)))
        async with self.site.comparing:
            await self.stream(job)


class _Subset(_OfRun):
    masks = 1

    async def post(self, _: str) -> None:
        if (cells := await self.in_thread(self.cells)).sum() < FEWEST_CELLS:
            raise Refusal(409, f"A map needs {FEWEST_CELLS} or more cells.")
        try:
            # One that was just cancelled takes a moment to stop.
            await asyncio.wait_for(self.site.mapping.acquire(), 2)
        except TimeoutError:
            raise Refusal(409, "Other cells are being mapped. Wait, or cancel those.") from None
        try:
            await self.stream(self._job(cells))
        finally:
            self.site.mapping.release()

    def _job(self, cells: np.ndarray) -> Job:
        parent = self.served
        key = hash_json([parent.run.path, parent.subset_key(cells)])[:12]
        if (address := f"/subsets/{key}") not in self.site.runs:
            out, is_kept, job = parent.map_cells(cells)
            yield from job
            yield {"message": "opening the new map", "share": 1}
            threads = parent.run.settings.threads
            self.site.runs[address] = ServedRun(out, is_kept, threads, parent.scratch, Observer())
        yield {"result": f"{address}/"}


class _Unknown(Guarded):
    def prepare(self) -> None:
        super().prepare()
        raise Refusal(404, "There is nothing at this address.")


def application(site: Site, token: str, pool: Executor, writer: Executor) -> web.Application:
    """`writer` has one thread, so that slow storage holds up nothing but the storing of names."""
    routes: dict[str, type[Guarded]] = {
        "": _Page,
        "api/sections": _Sections,
        "api/column": _Column,
        "api/layout": _Layout,
        "api/genes/([0-9]{1,9})": _Gene,
        "api/cells/([0-9]{1,10})": _Cell,
        "api/barcodes": _Barcodes,
        "api/names": _Names,
        "api/names/stored": _StoredNames,
        "api/top-genes": _TopGenes,
        "api/subset": _Subset,
    }
    given = {"token": token, "pool": pool}
    return web.Application(
        [(f"(|/subsets/[0-9a-f]+)/{path}", handler, given) for path, handler in routes.items()],
        default_handler_class=_Unknown,
        default_handler_args=given,
        # A line for each request would show the token.
        log_function=lambda handler: None,
        site=site,
        writer=writer,
    )
