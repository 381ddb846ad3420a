"""A tiny paired study whose truth is known."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

TYPES = {"A": range(8), "B": range(8, 16), "C": range(16, 24)}
# They rise fourfold in the treated cells of type A.
RESPONDING = [f"g{gene}" for gene in range(30, 35)]
GENES = 80
SETTINGS = {"min_genes": 10, "n_pcs": 8, "perplexity": 10, "n_iter": 60, "resolution": 0.3}


def study(donors=4, cells=90, seed=0):
    """Each donor has a sample in each condition. Type C is scarce in the treated ones."""
    rng = np.random.default_rng(seed)
    base, rows, obs = rng.lognormal(0.5, 0.5, GENES), [], []
    base[:24] = 0.05
    for donor in range(donors):
        own = base * rng.lognormal(0, 0.15, GENES)
        for condition, shares in (("untreated", [0.35, 0.25, 0.4]), ("drug", [0.55, 0.4, 0.05])):
            for kind in rng.choice(list(TYPES), cells, p=shares):
                rates = own.copy()
                rates[TYPES[kind]] = 6
                rates[30:35] *= 4 if (kind, condition) == ("A", "drug") else 1
                rows.append(rng.poisson(rates))
                obs.append((kind, f"d{donor}", condition, f"d{donor}_{condition}"))
    obs = pd.DataFrame(obs, columns=["kind", "donor", "condition", "sample"], dtype="category")
    obs.index = pd.Index([f"c{cell}" for cell in range(len(obs))], dtype=object)
    var = pd.DataFrame(index=pd.Index([f"g{gene}" for gene in range(GENES)], dtype=object))
    return AnnData(sparse.csr_matrix(np.array(rows, np.float32)), obs=obs, var=var)


def marker_table(path, kinds="ABC"):
    rows = [f"{kind},g{gene}\n" for kind in kinds for gene in TYPES[kind]]
    path.write_text("name,gene\n" + "".join(rows))
    return path
