"""Entries of `uns` and `varm`, with Scanpy's keys and the values that were really used."""

from typing import Any

import numpy as np

from cellsne.embedding.tsne.embed import Embedding
from cellsne.embedding.tsne.sigma import Bandwidths
from cellsne.preprocess.components import Model


def pca_entries(
    model: Model, genes: np.ndarray, marked: bool = True
) -> tuple[np.ndarray, dict[str, Any]]:
    """`varm["PCs"]` and `uns["pca"]`. `genes` masks those used, which `var` has `marked` or not."""
    loadings = np.zeros((len(genes), len(model.variance)), np.float32)
    loadings[genes] = model.loadings
    parameters: dict[str, Any] = {"zero_center": True, "use_highly_variable": marked}
    if marked:
        parameters["mask_var"] = "highly_variable"
    spectrum = {"variance": model.variance, "variance_ratio": model.variance_ratio}
    return loadings, {"params": parameters, **spectrum}


def tsne_parameters(
    embedding: Embedding, widths: Bandwidths, metric: object, use_rep: str | None
) -> dict[str, Any]:
    scales = widths.perplexities
    parameters = {
        "perplexity": list(scales) if len(scales) > 1 else scales[0],
        "early_exaggeration": embedding.method.schedule.early_exaggeration,
        "learning_rate": embedding.learning_rate,
        "metric": getattr(metric, "__name__", metric),
        "n_components": embedding.positions.shape[1],
    }
    return parameters if use_rep is None else {**parameters, "use_rep": use_rep}
