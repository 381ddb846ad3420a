"""The page's modules, in Node."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csc_matrix
from scipy.stats import ranksums

SCRIPTS = Path(__file__).parent / "scripts"


def node(*arguments, given=None):
    if shutil.which("node") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Node is not installed")
    done = subprocess.run(["node", *arguments], input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("file", sorted(SCRIPTS.glob("*.test.js")), ids=lambda file: file.name)
def test_unit(file):
    node(file)


def test_the_pages_wilcoxon_matches_scipy():
    """With ties, signed values, empty and full genes, and cells on neither side."""
    rng, cases, expected = np.random.default_rng(0), [], []
    for cells, levels in ((7, 2), (60, 5), (500, 64)):
        sides = rng.permutation(np.resize([1, 2, 2, 0], cells))
        is_seen = rng.random((cells, 12)) < np.linspace(0, 1, 12)
        drawn = rng.integers(levels, size=is_seen.shape)
        drawn[sides == 1, ::3] = levels - 1
        low, unit = rng.choice([0.3, -1.3], 12), rng.choice([0.25, 1], 12)
        values = is_seen * (low + drawn * unit)
        sparse = csc_matrix(is_seen * (drawn + 1))
        band = {"starts": sparse.indptr, "cells": sparse.indices, "levels": sparse.data - 1}
        band |= {"low": low, "unit": unit}
        cases.append({"band": band, "levels": levels, "sides": sides})
        cases[-1]["sizes"] = np.bincount(sides)[1:]
        own, others = values[sides == 1], values[sides == 2]
        expected.append([ranksums(own, others)[0], (own != 0).mean(0), (others != 0).mean(0)])
    printed = node(
        SCRIPTS / "wilcoxon_scores.js", given=json.dumps(cases, default=np.ndarray.tolist)
    )
    for genes, columns in zip(json.loads(printed), expected, strict=True):
        found = [[gene[field] for gene in genes] for field in ("score", "share", "otherShare")]
        np.testing.assert_allclose(found, columns, atol=1e-12)
