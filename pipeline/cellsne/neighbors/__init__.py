"""Each cell's nearest neighbours, numbered so that neighbours are close in memory."""

from cellsne.neighbors.choose import adopt, search
from cellsne.neighbors.exact import nearest
from cellsne.neighbors.graph import Graph

__all__ = ["Graph", "adopt", "nearest", "search"]
