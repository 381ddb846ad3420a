"""Settings of the stages that turn a representation into a map."""

from dataclasses import dataclass
from typing import Literal

from cellsne.errors import InputError
from cellsne.settings.declare import setting


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    """How the map is made. None means that the preset, or the number of cells, decides."""

    preset: Literal["default", "classic", "textbook", "atlas"] = setting(
        "default", "the recipe that fills in the map settings left unset"
    )
    schedule: Literal["auto", "rescaled", "classic"] = setting(
        "auto",
        "rescaled runs until the map has converged, and classic takes the usual 750 steps; auto is "
        "rescaled unless the preset, the kernel or a setting of the pace rules that out",
        before="classic",
    )
    seed: int = setting(0, "seed of every random choice", at_least=0, at_most=2**32 - 1)
    perplexity: float | tuple[float, ...] | None = setting(
        None,
        "effective number of neighbours of a cell; several give multi-scale affinities "
        "(default: 30, less for very few cells)",
        at_least=1,
    )
    perplexity_weights: tuple[float, ...] | None = setting(
        None, "weight of each perplexity (default: equal)", above=0
    )
    metric: str = setting(
        "euclidean",
        "distance between cells: euclidean, cosine, correlation, or any that pynndescent knows",
    )
    neighbors_method: Literal["auto", "exact", "blocked", "pynndescent"] = setting(
        "auto", "neighbour search; auto is exact for small inputs, else blocked"
    )
    search_version: int | None = setting(
        None,
        "version of the blocked search (default: 2; 1, as in cellsne 0.2, for the classic "
        "schedule and in a folder that 0.2 began)",
        at_least=1,
        at_most=2,
        before=1,
    )
    recall: float = setting(
        0.95,
        "share of the true neighbours that the blocked search must find",
        at_least=0.5,
        at_most=1,
    )
    method: Literal["barnes_hut", "exact"] = setting(
        "barnes_hut", "exact uses every pair of cells, and suits small inputs"
    )
    kernel: Literal["student", "gaussian", "sne"] = setting(
        "student",
        "similarity in the map: student is t-SNE; gaussian is symmetric SNE and sne the original, "
        "both with the exact method",
    )
    dims: int = setting(2, "dimensions of the map", at_least=1, at_most=3)
    dof: float = setting(
        1.0,
        "tail of the Student kernel; under 1 splits finer clusters",
        at_least=0.01,
        at_most=1000,
    )
    init: str | None = setting(
        None,
        "start: pca, random, a .npy file of positions, or an earlier run's folder (default: pca)",
        path=True,
    )
    n_iter: int | Literal["auto"] | None = setting(
        None,
        "steps in all, the early ones included; auto stops when the map has converged "
        "(default: auto, or 750 in the classic schedule)",
        at_least=0,
    )
    early_iter: int | None = setting(
        None,
        "steps of the early phase at the full early exaggeration (default: by the number of "
        "cells; in the classic schedule 250, or a third of a shorter run)",
        at_least=0,
    )
    early_exaggeration: float | None = setting(
        None, "factor on attraction in the early phase (default: 12)", above=0
    )
    exaggeration: float | None = setting(
        None, "factor on attraction after the early phase (default: 1)", above=0
    )
    early_momentum: float | None = setting(
        None, "momentum in the early phase (default: 0.8)", at_least=0, at_most=0.99
    )
    momentum: float = setting(0.8, "momentum after the early phase", at_least=0, at_most=0.99)
    learning_rate: float | Literal["auto"] | None = setting(
        None,
        "in scikit-learn's unit (default: auto, which is cells / (4 × exaggeration))",
        above=0,
    )
    anneal: float = setting(
        1.0,
        "share of the learning rate left at the last step; it falls from the early phase's end",
        above=0,
        at_most=1,
    )
    gains: bool = setting(True, "adapt the step size of each coordinate")
    max_step: float = setting(5.0, "the farthest a cell moves in one step", above=0)
    theta: float = setting(
        0.5,
        "accuracy of the forces: smaller is finer and slower, and 0 is exact",
        at_least=0,
        at_most=1,
    )
    density_weight: float = setting(
        0.0,
        "weight on keeping local density, as in den-SNE; 0.3 is a good start",
        at_least=0,
    )
    close_gaps: bool = setting(
        True,
        "draw the islands of a converged map together, each as a rigid whole, so that the cells "
        "fill the picture",
        before=False,
    )

    @property
    def search(self) -> int:
        """The version of the blocked search."""
        return self.search_version or (1 if "classic" in (self.preset, self.schedule) else 2)

    def check_mapping(self) -> None:
        scales = len(self.perplexity) if isinstance(self.perplexity, tuple) else 1
        if scales == 0:
            raise InputError("The list of perplexities is empty.", "Give one or more, such as 30.")
        if self.perplexity_weights is not None and len(self.perplexity_weights) != scales:
            raise InputError(
                f"There are {len(self.perplexity_weights)} perplexity weights for {scales} scales.",
                "Give one weight for each perplexity, or none.",
            )
        if self.kernel != "student" and (self.method != "exact" or self.dof != 1):
            raise InputError(
                f'The kernel "{self.kernel}" needs the exact method, and has no dof.',
                "Set method to exact, and leave dof at 1.",
            )
        if self.kernel != "student" and self.density_weight:
            raise InputError(
                "Density is kept only with the student kernel.", "Drop kernel or density_weight."
            )
        if isinstance(self.n_iter, int) and (self.early_iter or 0) > self.n_iter:
            raise InputError(
                f"early_iter is {self.early_iter}, but the run has only {self.n_iter} steps.",
                "Raise n_iter or lower early_iter.",
            )
