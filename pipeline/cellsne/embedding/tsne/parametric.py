"""Trains a network to give t-SNE positions, and a second one to lead back from them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cellsne.core.blocks import CheckpointStore
from cellsne.embedding.tsne.embed import CHECKPOINT_EVERY
from cellsne.embedding.tsne.network import Adam, Network

# Networks work with values near 1, while maps span tens of units.
MAP_SCALE = 10.0
_EARLY_SHARE = 0.1
_FIRST_SPREAD = 0.01


@dataclass(frozen=True, kw_only=True)
class Training:
    hidden: Sequence[int]
    steps: int
    batch_size: int
    learning_rate: float
    early_exaggeration: float
    seed: int


def batch_cost(
    cells: np.ndarray, partners: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """An estimate of the KL but for a constant, and its gradients by both sets of positions.

    `cells` are drawn evenly, so their pairs stand for all pairs in Z. Each has a partner drawn from
    its row of P, and a weight that is the row's share of P, scaled to a mean of 1.
    """
    count = len(cells)
    offsets = cells - partners
    softened = 1 + np.square(offsets).sum(axis=1)
    pull = offsets * (2 / count * weights / softened)[:, None]
    w = np.ones((count, count), cells.dtype)
    for axis in cells.T:
        w += np.square(np.subtract.outer(axis, axis))
    np.reciprocal(w, out=w)
    np.fill_diagonal(w, 0)
    z = float(w.sum())
    w *= w
    push = (cells * w.sum(axis=1, keepdims=True) - w @ cells) * (4 / z)
    cost = float(weights @ np.log(softened)) / count + np.log(z / (count * (count - 1)))
    return cost, pull - push, -pull


def _steps_left(
    steps: int, adam: Adam, rng: np.random.Generator, checkpoints: CheckpointStore
) -> Iterator[int]:
    """Restores the newest checkpoint, yields the steps after it, and saves as they pass."""
    first = 0
    if saved := checkpoints.restore():
        for name, values in adam.arrays().items():
            values[:] = saved[name]
        first, rng.bit_generator.state = json.loads(saved["progress"].item())
    for step in range(first, steps):
        yield step
        if (step + 1) % CHECKPOINT_EVERY == 0:
            progress = np.array(json.dumps([step + 1, rng.bit_generator.state]))
            checkpoints.save(step + 1, adam.arrays() | {"progress": progress})


def train_encoder(
    x: np.ndarray,
    joint: sparse.csr_array,
    dims: int,
    training: Training,
    checkpoints: CheckpointStore,
) -> Network:
    """`x` is centred and of unit scale; `joint` is the whole P, so batches lose no neighbours."""
    rng = np.random.default_rng([training.seed, 8])
    network = Network.random([x.shape[1], *training.hidden, dims], rng, _FIRST_SPREAD)
    adam = Adam(network, training.learning_rate, training.steps)
    reached = np.concatenate([[0], np.cumsum(joint.data, dtype=np.float64)])
    low, share = reached[joint.indptr[:-1]], np.diff(reached[joint.indptr])
    size = min(training.batch_size, len(x))
    for step in _steps_left(training.steps, adam, rng, checkpoints):
        cells = rng.choice(len(x), size, replace=False)
        edges = np.searchsorted(reached, low[cells] + share[cells] * rng.random(size), "right") - 1
        partners = joint.indices[np.minimum(edges, joint.nnz - 1)]
        layers = network.activations(x[np.concatenate([cells, partners])])
        positions = layers[-1] * MAP_SCALE
        exaggeration = training.early_exaggeration if step < _EARLY_SHARE * training.steps else 1
        weights = (share[cells] * (len(x) * exaggeration)).astype(np.float32)
        _, *by_position = batch_cost(positions[:size], positions[size:], weights)
        adam.update(network.gradients(layers, np.concatenate(by_position) * MAP_SCALE), step)
    return network


def train_decoder(
    codes: np.ndarray, x: np.ndarray, training: Training, checkpoints: CheckpointStore
) -> Network:
    """Fits a network by least squares, so that it gives the mean input around a place."""
    rng = np.random.default_rng([training.seed, 9])
    network = Network.random([codes.shape[1], *training.hidden[::-1], x.shape[1]], rng, 0.1)
    # A regression settles much sooner than a map does.
    steps = -(-training.steps // 2)
    adam = Adam(network, training.learning_rate, steps)
    for step in _steps_left(steps, adam, rng, checkpoints):
        cells = rng.integers(len(x), size=training.batch_size)
        layers = network.activations(codes[cells])
        adam.update(network.gradients(layers, (layers[-1] - x[cells]) * (2 / len(cells))), step)
    return network
