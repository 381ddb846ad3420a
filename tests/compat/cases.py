"""Inputs and settings whose maps are pinned, to the bit, by each release's samples."""

import hashlib

import numpy as np

# The number of cells, and the keywords of TSNE.
MAPS = {
    "plain": (400, {}),
    "line": (300, {"n_components": 1}),
    "space": (300, {"n_components": 3}),
    "heavy tails": (300, {"dof": 0.6}),
    "two scales": (400, {"perplexity": (10, 60)}),
    "density": (400, {"density_weight": 0.3}),
    "open end": (200, {"n_iter": "auto"}),
    "short": (300, {"n_iter": 90, "init": "random", "random_state": 5}),
    "given pace": (300, {"learning_rate": 50, "anneal": 0.1, "gains": False, "max_step": 2}),
    "given phases": (300, {"early_iter": 40, "early_exaggeration": 6, "exaggeration": 2}),
    "exact": (150, {"method": "exact"}),
    "sne": (100, {"method": "exact", "kernel": "sne"}),
    "textbook": (200, {"preset": "textbook"}),
    "atlas": (600, {"preset": "atlas"}),
    # Large enough for the blocked search, thinned edges and held repulsion.
    "large": (21_000, {}),
}


def cells(count):
    """Six clusters, from integers alone: another NumPy may draw other normal numbers."""
    bits = np.random.PCG64(0).random_raw((count + 6, 8))
    noise = sum((bits >> shift) & 255 for shift in (0, 8, 16, 24)).astype(np.float32) / 128 - 4
    return noise[6:] + 4 * noise[np.arange(count) % 6]


def series():
    return list(np.split(cells(360), 3))


def digest(positions):
    return hashlib.sha256(np.ascontiguousarray(positions).tobytes()).hexdigest()[:16]
