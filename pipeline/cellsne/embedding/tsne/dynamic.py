"""A map for each time point, each tied to the one before."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np
from scipy import sparse

from cellsne.core.blocks import CheckpointStore, InMemory
from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne import plan
from cellsne.embedding.tsne.embed import CHECKPOINT_EVERY
from cellsne.embedding.tsne.fit import as_needed, as_rows, find_bandwidths, find_neighbors
from cellsne.embedding.tsne.optimizer import CELLS_PER_THREAD, Optimizer, Term
from cellsne.embedding.tsne.schedule import Schedule
from cellsne.embedding.tsne.sigma import conditional
from cellsne.embedding.tsne.start import pca_start, random_start
from cellsne.neighbors import nearest
from cellsne.settings.mapping import MapSettings

_LINKED_NEIGHBORS = 15


@dataclass(frozen=True)
class Coupling:
    """strength × Σₜ mean‖Yₜ − Lₜ Yₜ₋₁‖². Row i of Lₜ holds the weights of cell i's forerunners."""

    strength: float
    links: Sequence[sparse.csr_array]

    def _moves(self, maps: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [
            now - link @ then for link, then, now in zip(self.links, maps, maps[1:], strict=False)
        ]

    def movement(self, maps: Sequence[np.ndarray]) -> np.ndarray:
        """The mean squared distance from the forerunners, for each time point but the first."""
        return np.array(
            [np.square(move, dtype=float).sum() / len(move) for move in self._moves(maps)]
        )

    def gradients(self, maps: Sequence[np.ndarray]) -> list[np.ndarray]:
        gradients = [np.zeros_like(positions) for positions in maps]
        for time, (link, move) in enumerate(zip(self.links, self._moves(maps), strict=True)):
            pull = (2 * self.strength / len(move)) * move
            gradients[time + 1] += pull
            gradients[time] -= link.T @ pull
        return gradients


@dataclass(frozen=True, kw_only=True)
class _CoupledSchedule(Schedule):
    """A coupling stiffer than the attraction would make the maps overshoot one another."""

    strength: float

    def rate_at(self, step: int, cells: int) -> float:
        rate = super().rate_at(step, cells)
        return min(rate, cells / (4 * self.strength)) if self.strength else rate


def same_items(count: int) -> sparse.csr_array:
    return sparse.eye_array(count, dtype=np.float32, format="csr")


def through_neighbors(before: np.ndarray, after: np.ndarray, threads: int) -> sparse.csr_array:
    k = min(_LINKED_NEIGHBORS, len(before))
    indices, distances = nearest(before, after, k, threads=threads)
    rows = (
        conditional(distances, max(1, k / 3)).ravel(),
        indices.ravel(),
        np.arange(len(after) + 1) * k,
    )
    return sparse.csr_array(rows, shape=(len(after), len(before)))


def _starts(
    frames: Sequence[np.ndarray], coupling: Coupling, settings: MapSettings
) -> list[np.ndarray]:
    def own_start(x: np.ndarray) -> np.ndarray:
        if plan.chosen(settings, "init") == "random":
            return random_start(len(x), settings.dims, settings.seed)
        return pca_start(as_rows(x), len(x), settings.dims, settings.seed)

    if coupling.strength == 0:
        return [own_start(x) for x in frames]
    # Maps that start as mirror images of each other could not be turned to agree.
    if len({x.shape[1] for x in frames}) > 1:
        return [own_start(frames[0])] * len(frames)
    return np.split(own_start(np.concatenate(frames)), np.cumsum([len(x) for x in frames])[:-1])


def fit_series(
    frames: Sequence[np.ndarray],
    coupling: Coupling,
    settings: MapSettings,
    threads: int,
    checkpoints: CheckpointStore,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The maps and their KL divergences. The maps take each step together."""
    gradients: list[np.ndarray] = []
    if coupling.strength and settings.schedule == "auto":
        # The coupling is in the map's units, and would hold a rescaled map back.
        settings = replace(settings, schedule="classic")

    def terms(time: int) -> list[Term]:
        return [lambda optimizer: gradients[time][optimizer.cell]] if coupling.strength else []

    def start_optimizer(time: int, start: np.ndarray) -> Optimizer:
        method = plan.method(settings, len(start))
        schedule = _CoupledSchedule(**vars(method.schedule), strength=coupling.strength)
        runner = InMemory(threads)
        graph = find_neighbors(runner, as_rows(frames[time]), len(start), settings)
        joint = as_needed(runner, graph, find_bandwidths(runner, graph, settings), method)
        return Optimizer(joint, start, replace(method, schedule=schedule), team, terms(time))

    largest = max(map(len, frames))
    with ThreadTeam(max(1, min(threads, largest // CELLS_PER_THREAD))) as team:
        optimizers = list(starmap(start_optimizer, enumerate(_starts(frames, coupling, settings))))
        if saved := checkpoints.restore():
            for time, each in enumerate(optimizers):
                each.restore({name: saved[f"{name}{time}"] for name in each.state()})
        while running := [optimizer for optimizer in optimizers if not optimizer.finished]:
            if coupling.strength:
                gradients[:] = coupling.gradients([each.in_input_order() for each in optimizers])
            for optimizer in running:
                optimizer.advance()
            if running[0].step % CHECKPOINT_EVERY == 0:
                states = enumerate(each.state() for each in optimizers)
                arrays = {f"{name}{time}": state[name] for time, state in states for name in state}
                checkpoints.save(running[0].step, arrays)
        kl = np.array([optimizer.kl() for optimizer in optimizers])
    return [optimizer.in_input_order() for optimizer in optimizers], kl
