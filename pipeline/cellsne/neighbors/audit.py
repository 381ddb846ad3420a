"""Checks an approximate search where it is weakest: on the cells with the farthest neighbours.

They are too few to show in the recall of a random sample, yet may be a rare cell type.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cellsne.core.blocks import Workspace
from cellsne.core.records import Record, Rows, take_rows
from cellsne.neighbors import metrics
from cellsne.neighbors.exact import nearest
from cellsne.neighbors.graph import Graph, block_span

AUDITED = 64
# In ordinary data these cells have a recall of 0.85 or more.
LOW_RECALL = 0.75


class Audit(Record):
    recall: np.ndarray


def audit(workspace: Workspace, graph: Graph, rows: Sequence[Rows], metric: str) -> Audit:
    """The share of the true neighbours that those cells were given, by brute force."""
    form = metrics.survey(rows, metric, workspace.threads)[0]

    def sparsest(number: int) -> tuple[np.ndarray, np.ndarray]:
        distances = graph.blocks[number].distance
        chosen = np.argsort(-distances[:, -1], kind="stable")[:AUDITED]
        return block_span(number, graph.cells)[0] + chosen, distances[chosen]

    def closest(block: Rows) -> np.ndarray:
        x = form(block.x)
        return nearest(x, queries, min(graph.k + 1, len(x)))[1] if len(x) else queries[:, :0]

    with ThreadPoolExecutor(workspace.threads) as pool:
        parts = pool.map(sparsest, range(len(graph.blocks)))
        row, found = map(np.concatenate, zip(*parts, strict=True))
        chosen = np.argsort(-found[:, -1], kind="stable")[:AUDITED]
        cells = graph.order.cell[row[chosen]]
        queries, found = form(take_rows(rows, np.sort(cells))), found[chosen[np.argsort(cells)]]
        # A cell is its own nearest, so its k-th neighbour comes at place k.
        bound = np.sort(np.hstack(list(pool.map(closest, rows))))[:, [graph.k]]
    limit = metrics.distance(np.square(bound), metric, form.scale) * np.float32(1 + 1e-5)
    return Audit(recall=np.array((found <= limit).mean()))
