import math
import os

import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

import cellsne
from cellsne.core import elementary
from cellsne.simulate import write_atlas
from tests.support.runs import bits, command

VECTORISED = ["exp", "expm1", "log", "log1p", "log2", "log10", "sinh", "arcsinh"]
RECIPES = [
    {"batch_key": "cell_class", "doublets": "remove", "density_weight": 0.3},
    {"gene_method": "seurat_v3", "kernel": "sne", "method": "exact"},
    {"transform": "arcsinh"},
]
SMALL = {"min_genes": 20, "n_genes": 100, "n_pcs": 8, "n_iter": 60, "threads": 1}


@pytest.mark.parametrize("name", [*VECTORISED, "exp10"])
def test_each_function_has_the_c_librarys_bits(name):
    scalar = {"arcsinh": math.asinh, "exp10": lambda x: 10**x}.get(name) or getattr(math, name)
    values = np.random.default_rng(0).lognormal(0, 1.2, (40, 25))
    expected = [[scalar(x) for x in row] for row in values.tolist()]
    np.testing.assert_array_equal(getattr(elementary, name)(values), expected)


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return write_atlas(
        tmp_path_factory.mktemp("bits") / "counts.h5ad", 300, 300, classes=3, types=3
    )


@pytest.mark.parametrize("recipe", RECIPES)
def test_no_stored_value_rests_on_numpys_vector_maths(counts, recipe, tmp_path, monkeypatch):
    """Stands in for another CPU, on any, by making NumPy's routines slightly wrong."""
    cellsne.run(counts, tmp_path / "plain", umap=True, **SMALL, **recipe)
    for name in VECTORISED:
        exact = getattr(np, name)
        monkeypatch.setattr(np, name, lambda x, exact=exact, **more: exact(x * 1.000001, **more))
    # The outputs, which are not drawn here, would need NumPy to be right.
    for last in ("markers", "quality", "fine", "umap_quality"):
        cellsne.run(counts, tmp_path / "other", until=last, umap=True, **SMALL, **recipe)
    assert bits(tmp_path / "other") == bits(tmp_path / "plain")


def test_a_cpu_with_avx512_gives_the_bits_of_one_without(counts, tmp_path):
    wide = [f for f in __cpu_dispatch__ if ("512" in f or f == "X86_V4") and __cpu_features__[f]]
    if not wide:
        pytest.skip("this CPU has no AVX-512")
    flags = [
        word for name, value in SMALL.items() for word in (f"--{name.replace('_', '-')}", value)
    ]
    for name, disabled in {"wide": "", "narrow": " ".join(wide)}.items():
        environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": disabled}
        assert not command(
            "run", counts, "--out", tmp_path / name, *flags, env=environment
        ).returncode
    assert bits(tmp_path / "wide") == bits(tmp_path / "narrow")
