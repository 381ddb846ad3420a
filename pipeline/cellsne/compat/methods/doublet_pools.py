"""Release 0.3's pools for doublet scores, whose random draws depend on all the samples."""

import numpy as np


def deal_study(sample: np.ndarray, pools: np.ndarray, seed: int) -> np.ndarray:
    """Each cell's pool within its sample, given how many `pools` each sample has."""
    shuffled = np.random.default_rng(seed).permutation(len(sample))
    order = shuffled[np.argsort(sample[shuffled], kind="stable")]
    pool = np.empty(len(sample), np.int64)
    pool[order] = np.arange(len(sample)) % pools[sample[order]]
    return pool
