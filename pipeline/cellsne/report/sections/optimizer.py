"""How the optimiser came to the map."""

from collections.abc import Iterator

import numpy as np

from cellsne.core.records import join
from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.report.parts import Axis, Film, Mark, Part, Plot, Row, Section, histogram


def section(colorings: Colorings) -> Section:
    run = colorings.run
    return Section("formation", "How the map formed", [Row([*_parts(run)])], folded=True)


def _parts(run: StoredRun) -> Iterator[Part]:
    embedding, bandwidths = run.map, run["sigma"]
    block = embedding.block
    names = [f"step {step}" for step in block.snapshot_steps.tolist()]
    note, filmed = "Each frame is scaled to fit.", block.snapshot_cells
    if len(filmed) < run.kept.cells:
        note += f" A sample of {len(filmed):,} cells is drawn."
    yield Film("Step by step", filmed, list(zip(names, block.snapshots, strict=True)), note)

    steps, kl, gradient, _ = embedding.history.T
    has_phases = 0 < embedding.early_steps < embedding.steps
    rules = [(embedding.early_steps, "early phase ends")] if has_phases else []
    note = f"It should level off. The run ended because {embedding.stop_reason}."
    yield Plot("KL divergence", Axis("step"), Axis("KL"), [Mark("line", steps, kl)], rules, note)
    if (moving := gradient > 0).any():
        marks = [Mark("line", steps[moving], gradient[moving])]
        note = "It should end far below its peak."
        yield Plot("Gradient", Axis("step"), Axis("norm", log=True), marks, rules, note)

    sigma = join(bandwidths.blocks).sigma[:, 0]
    note = (
        f"The width that gives a cell perplexity {bandwidths.perplexities[0]:.3g}; small in dense "
        f"regions. Cells with no such width: {bandwidths.unreachable:,}, which should be few."
    )
    yield histogram("Bandwidth σ", "σ", sigma[np.isfinite(sigma)], note=note, log=True)
    graph = run["neighbors"]
    note = (
        "1 if a cell's true neighbours lie next to it, 0 if no nearer than chance. Most cells "
        f"should be near 1. The {graph.method} search found {graph.recall:.1%} of those neighbours."
    )
    yield histogram("Reliability", "score", run["quality"].cells.reliability, note=note)
