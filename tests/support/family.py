import numpy as np


def blobs(cells=300, features=8, groups=3, seed=0):
    """Rows around centres that are the same for every seed, and the centre of each."""
    centers = np.random.default_rng(0).normal(0, 5, (groups, features))
    labels = np.arange(cells) % groups
    noise = np.random.default_rng([1, seed]).normal(size=(cells, features))
    return (centers[labels] + noise).astype(np.float32), labels


def finite_differences(cost, values, step=1e-6):
    """The gradient of `cost()` by the array `values`, which it reads."""
    gradient = np.zeros(values.shape)
    for index in np.ndindex(values.shape):
        middle = values[index]
        values[index] = middle + step
        above = cost()
        values[index] = middle - step
        gradient[index] = (above - cost()) / (2 * step)
        values[index] = middle
    return gradient


def exact_kl(p, positions):
    w = 1 / (1 + np.square(positions[:, None] - positions).sum(axis=2))
    np.fill_diagonal(w, 0)
    return np.sum(p[p > 0] * np.log(p[p > 0] * w.sum() / w[p > 0]))
