"""Small inputs, and brute-force forms of what the optimiser computes."""

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr

from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne import fit, plan
from cellsne.embedding.tsne.barnes_hut import BarnesHut
from cellsne.embedding.tsne.optimizer import Optimizer
from cellsne.kernels.vector.memory import column
from cellsne.settings.mapping import MapSettings


def blobs(cells, dims=10, clusters=5, seed=0, separation=5):
    rng = np.random.default_rng(seed)
    labels = rng.integers(clusters, size=cells)
    centers = rng.normal(0, separation, (clusters, dims))
    return (centers[labels] + rng.normal(size=(cells, dims))).astype(np.float32), labels


def mapped(x, threads=1, **settings):
    return fit.fit_map(x, MapSettings(**settings), threads=threads)


def optimizer_at(x, y, terms=lambda joint: (), **settings):
    chosen = MapSettings(dims=y.shape[1], **settings)
    joint = fit.affinities_of(x, chosen)
    return Optimizer(joint, y, plan.method(chosen, len(x)), ThreadTeam(1), terms(joint))


def tree_repulsion(y, theta, dof=1, threads=1):
    """Σ w (yᵢ - yⱼ) / (1 + d²/dof) for each point, and Z."""
    positions, force = column(*y.shape), column(*y.shape)
    positions["value"][: len(y)] = y
    with ThreadTeam(threads) as team:
        scale, _ = BarnesHut(*y.shape, theta, None if dof == 1 else np.float32(dof), team)(
            positions, force
        )
    return force["value"][: len(y)], 1 / scale


def brute_repulsion(y, dof=1):
    y = y.astype(np.float64)
    inverse = 1 / (1 + cdist(y, y, "sqeuclidean") / dof)
    w = inverse**dof
    np.fill_diagonal(w, 0)
    strength = w * inverse
    return np.column_stack([(strength * (a[:, None] - a)).sum(axis=1) for a in y.T]), w.sum()


def brute_conditional(x, k, perplexity):
    """Dense p(j|i) over the k nearest, by plain bisection."""
    squared = cdist(x, x, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    near = np.argsort(squared, axis=1)[:, :k]
    gaps = np.take_along_axis(squared, near, 1)
    gaps -= gaps[:, :1].copy()
    low, high = np.full((len(x), 1), -30.0), np.full((len(x), 1), 30.0)
    for _ in range(60):
        middle = (low + high) / 2
        p = np.exp(-gaps * np.exp(middle))
        p /= p.sum(axis=1, keepdims=True)
        too_wide = -(p * np.log(p + 1e-300)).sum(axis=1, keepdims=True) > np.log(perplexity)
        low, high = np.where(too_wide, middle, low), np.where(too_wide, high, middle)
    dense = np.zeros_like(squared)
    np.put_along_axis(dense, near, p, 1)
    return dense


def brute_kl(p, y, kernel="student", dof=1):
    """For "sne", `p` is the conditional; the cost is then the mean over the rows."""
    squared = cdist(y, y, "sqeuclidean")
    w = (1 + squared / dof) ** -dof if kernel == "student" else np.exp(-squared)
    np.fill_diagonal(w, 0)
    q = w / w.sum(axis=1 if kernel == "sne" else None, keepdims=True)
    return (p[p > 0] * np.log(p[p > 0] / q[p > 0])).sum() / p.sum()


def finite_differences(cost, y, step=1e-5):
    y, gradient = y.astype(np.float64), np.zeros(y.shape)
    for at in np.ndindex(y.shape):
        nudge = np.zeros(y.shape)
        nudge[at] = step
        gradient[at] = (cost(y + nudge) - cost(y - nudge)) / (2 * step)
    return gradient


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def neighbors_kept(x, y, k=10):
    from sklearn.neighbors import kneighbors_graph

    return kneighbors_graph(x, k).multiply(kneighbors_graph(y, k)).sum() / (k * len(x))


def distances_kept(x, y):
    return spearmanr(pdist(x[:1000]), pdist(y[:1000])).statistic
