"""From single-cell counts to a t-SNE map: fast, restartable and reproducible to the bit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cellsne._version import __version__ as __version__
from cellsne.errors import CellsneWarning, InputError

if TYPE_CHECKING:
    from cellsne import pl, pp, tl
    from cellsne.api import Run, open, run
    from cellsne.estimators.dynamic import DynamicTSNE
    from cellsne.estimators.neighbors import KNeighborsTransformer
    from cellsne.estimators.parametric import ParametricTSNE
    from cellsne.estimators.tsne import TSNE
    from cellsne.estimators.umap import UMAP

__all__ = [
    "TSNE",
    "UMAP",
    "CellsneWarning",
    "DynamicTSNE",
    "InputError",
    "KNeighborsTransformer",
    "ParametricTSNE",
    "Run",
    "open",
    "pl",
    "pp",
    "run",
    "tl",
]

# Job scripts and pickles of earlier releases name modules that have since moved.
__path__.append(f"{__path__[0]}/compat/modules")

# Loaded on first use, so that `cellsne --help` imports neither Numba nor pandas.
_HOMES = {
    "DynamicTSNE": "cellsne.estimators.dynamic",
    "KNeighborsTransformer": "cellsne.estimators.neighbors",
    "ParametricTSNE": "cellsne.estimators.parametric",
    "Run": "cellsne.api",
    "TSNE": "cellsne.estimators.tsne",
    "UMAP": "cellsne.estimators.umap",
    "open": "cellsne.api",
    "run": "cellsne.api",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in ("pl", "pp", "tl"):
        return import_module(f"cellsne.{name}")
    raise AttributeError(f"module 'cellsne' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
