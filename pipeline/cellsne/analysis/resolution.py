"""The default resolution of the clusters.

Cell types are joined by few edges. A resolution that is too high for the data cuts through them,
which shows as a leap in the weight that lies between clusters.
"""

from collections.abc import Callable

from cellsne.analysis.leiden import Communities

_MOST_CUT = 0.05
_LOWEST = 0.3
_STEPS = (1, 0.7, 0.5)


def candidates(cells: int) -> list[float]:
    """Falling. The first is Scanpy's 1 from 10,000 cells on: fewer cells show fewer types."""
    highest = min(cells**0.5 / 100, 1.0)
    return list(dict.fromkeys(max(round(highest * step, 2), _LOWEST) for step in _STEPS))


def choose_resolution(
    cells: int, cluster: Callable[[float], Communities]
) -> tuple[float, Communities]:
    """The highest candidate that cuts few edges, or else the lowest, with its clusters."""
    for resolution in candidates(cells):
        if (found := cluster(resolution)).cut <= _MOST_CUT:
            break
    return resolution, found
