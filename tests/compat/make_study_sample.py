"""Writes a release's sample of a study. Run it with that release installed, and never again after.

python tests/compat/make_study_sample.py FOLDER

The sample names FOLDER, which must not exist yet, so choose a neutral path such as /sample.
"""

import contextlib
import json
import sys
import tarfile
from pathlib import Path

import anndata
from make_samples import SAMPLES, anonymous

import cellsne
from cellsne.cli.main import main
from cellsne.simulate import write_atlas

FLAGS = ["--min-genes", "5", "--n-genes", "30", "--n-pcs", "4", "--perplexity", "5"]
COMMANDS = {
    "flagged": ["sheet.csv", *FLAGS, "--batch-key", "sample", "--doublets", "flag"],
    "singlets": ["sheet.csv", *FLAGS, "--doublets", "remove", "--markers-by", "condition"],
}


def write_inputs():
    """Two samples whose barcodes are the same."""
    write_atlas("atlas.h5ad", 240, 80, classes=2, types=2, depth=200)
    adata = anndata.read_h5ad("atlas.h5ad")
    Path("atlas.h5ad").unlink()
    for name, part in (("a", adata[:120]), ("b", adata[120:])):
        table = part.to_df().astype(int)
        table.index = [f"cell{n}" for n in range(120)]
        table.T.to_csv(f"{name}.csv")
    Path("sheet.csv").write_text("sample,path,condition\na,a.csv,rest\nb,b.csv,drug\n")
    Path("names.csv").write_text("cluster,name\n1,T cell\n2,B cell\n")


def write_folders():
    """Returns each cell's columns."""
    for name, words in COMMANDS.items():
        assert main(["run", *words, "--out", name]) == 0
    assert main(["label", "flagged", "names.csv"]) == 0
    assert main(["report", "flagged", "--umap"]) == 0
    assert (
        main(["run", "flagged", "--subset", "cellsne_label=T cell", *FLAGS, "--out", "part"]) == 0
    )
    found = {}
    for name in (*COMMANDS, "part"):
        found[name] = json.loads(cellsne.open(name).to_anndata().obs.to_json(orient="split"))
        for output in ("result.h5ad", "markers.csv", "map.png", "report.html", "outputs.json"):
            Path(name, output).unlink(missing_ok=True)
    return found


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    with contextlib.chdir(folder):
        write_inputs()
        expected = {"folder": str(folder), "commands": COMMANDS, "obs": write_folders()}
        Path("expected.json").write_text(json.dumps(expected))
    with tarfile.open(SAMPLES / f"{cellsne.__version__}-study.tar.xz", "w:xz") as archive:
        archive.add(folder, "sample", filter=anonymous)
