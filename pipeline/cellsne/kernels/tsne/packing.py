"""Rigid islands that are drawn together, and push one another apart where they would touch."""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, kernel

_MOST_SWEEPS = 60
# As a share of the distance that two islands must keep.
_TOLERANCE = 0.02


class Islands(NamedTuple):
    """Each is a set of evenly spread points. All arrays are float64, but for `first`."""

    points: np.ndarray  # (points, dims), island after island, where they lay at first
    first: np.ndarray  # of each island's points, and one past the last
    center: np.ndarray
    radius: np.ndarray
    margin: np.ndarray  # two islands keep the sum of their margins between them
    mobility: np.ndarray  # in proportion to which each of two islands gives way


@inline_kernel
def _distance(places: np.ndarray, i: int, j: int, shifts: np.ndarray, a: int, b: int) -> float:
    squared = 0.0
    for axis in range(places.shape[1]):
        offset = (places[i, axis] + shifts[a, axis]) - (places[j, axis] + shifts[b, axis])
        squared += offset * offset
    return np.sqrt(squared)


@kernel
def _find_contacts(islands: Islands, shifts: np.ndarray, slack: float) -> list:
    """(island, other, a point of the one, its nearest of the other, the distance to keep).

    Points that began closer than their margins need only keep that distance.
    """
    points, contacts = islands.points, []
    for a in range(len(shifts)):
        for b in range(a):
            wanted = islands.margin[a] + islands.margin[b]
            reach = islands.radius[a] + islands.radius[b] + wanted + slack
            if _distance(islands.center, a, b, shifts, a, b) > reach:
                continue
            for i in range(islands.first[a], islands.first[a + 1]):
                nearest, least = -1, wanted + slack
                for j in range(islands.first[b], islands.first[b + 1]):
                    distance = _distance(points, i, j, shifts, a, b)
                    if distance < least:
                        nearest, least = j, distance
                if nearest >= 0:
                    at_first = _distance(points, i, nearest, shifts, a, a)
                    contacts.append((a, b, i, nearest, min(wanted, at_first)))
    return contacts


@kernel
def push_apart(islands: Islands, shifts: np.ndarray, slack: float) -> float:
    """Changes `shifts` (islands, dims) until the islands keep their distances.

    Only points within `slack` of touching are watched. Returns the worst overlap that is left, as a
    share of the distance to keep.
    """
    points, contacts, worst = islands.points, _find_contacts(islands, shifts, slack), 0.0
    for _ in range(_MOST_SWEEPS):
        worst = 0.0
        for a, b, i, j, wanted in contacts:
            distance = _distance(points, i, j, shifts, a, b)
            if 0 < distance < wanted:
                worst = max(worst, 1 - distance / wanted)
                share = (wanted / distance - 1) / (islands.mobility[a] + islands.mobility[b])
                for axis in range(points.shape[1]):
                    offset = (points[i, axis] + shifts[a, axis]) - (
                        points[j, axis] + shifts[b, axis]
                    )
                    shifts[a, axis] += share * islands.mobility[a] * offset
                    shifts[b, axis] -= share * islands.mobility[b] * offset
        if worst < _TOLERANCE:
            break
    return worst


@kernel
def components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    """The connected part, from 0, of each of `count` nodes that `a` and `b` link in pairs."""
    parent = np.arange(count)
    for link in range(len(a)):
        one, other = _root(parent, a[link]), _root(parent, b[link])
        parent[max(one, other)] = min(one, other)
    part, parts = np.empty(count, np.int64), 0
    for node in range(count):
        is_root = parent[node] == node
        part[node] = parts if is_root else part[parent[node]]
        parts += is_root
    return part


@inline_kernel
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
