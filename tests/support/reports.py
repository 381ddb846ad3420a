import base64
import json
import re
import shutil
import zlib
from contextlib import contextmanager

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

from cellsne.plotting.colorings import Colorings
from cellsne.quality.diagnoses import diagnose
from cellsne.report.page import report_page

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def open_chromium():
    """A headless browser that makes no requests of its own, or None if there is none."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        yield None
        return
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


def typed_counts(cells=400, types=4, genes=300, seed=0, depth=None):
    """Poisson counts in which type t raises genes 10t to 10t + 9 eightfold."""
    rng = np.random.default_rng(seed)
    kind = np.arange(cells) % types
    rates = np.tile(rng.uniform(1.5, 4, genes), (cells, 1))
    rates[np.arange(genes) // 10 == kind[:, None]] *= 8
    counts = rng.poisson(rates if depth is None else rates * depth[:, None])
    obs = pd.DataFrame({"cell_type": [f"type {t}" for t in kind]}, [f"c{c}" for c in range(cells)])
    var = pd.DataFrame(index=[f"G{gene}" for gene in range(genes)])
    return AnnData(csr_matrix(counts.astype(np.float32)), obs=obs, var=var)


def points(x, **obs):
    """An input for `use_rep="X"`."""
    return AnnData(np.float32(x), obs=pd.DataFrame(obs, [f"c{c}" for c in range(len(x))]))


def diagnosed(run):
    return {diagnosis.name: diagnosis for diagnosis in diagnose(run["quality"].symptoms)}


def write_report(run, path):
    path.write_bytes(b"".join(report_page(Colorings(run))))


def page_data(path):
    """The data of a report, with its arrays unpacked, and the genes' values as "bands"."""

    def unpack(entry):
        if "packed" not in entry:
            return entry
        raw = zlib.decompress(base64.b64decode(entry["packed"]))
        if entry["type"] == "json":
            return json.loads(raw)
        planes = np.frombuffer(raw, np.uint8).reshape(np.dtype(entry["type"]).itemsize, -1)
        return np.frombuffer(planes.T.tobytes(), entry["type"])

    texts = re.findall(r'type="application/json">(.*?)</script>', path.read_text("utf-8"), re.S)
    data, *bands = (json.loads(text, object_hook=unpack) for text in texts)
    return data | {"bands": bands}


def parts_of(data, section):
    """A section's parts at any depth, by their titles or else their kinds."""

    def leaves(parts):
        for part in parts:
            yield from leaves(part["parts"]) if "parts" in part else [part]

    found = next(each for each in data["sections"] if each["id"] == section)
    return {part.get("title") or part["kind"]: part for part in leaves(found["parts"])}
