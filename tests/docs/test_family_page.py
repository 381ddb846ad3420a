import numpy as np
from sklearn.neighbors import KNeighborsClassifier

import cellsne
from benchmarks.family import draw, run_examples
from cellsne.simulate import write_atlas


def test_every_example_of_the_family_page_keeps_cell_classes_together(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cellsne.run(
        write_atlas(tmp_path / "a.h5ad", 1400, 1500, classes=4, types=8), "demo", until="pca"
    )
    names = run_examples()
    classes = np.array(names["cells"].obs["cell_class"])
    for title, positions in {**names["maps"], "dynamic": names["course"]}.items():
        classifier = KNeighborsClassifier().fit(positions[::2], classes[::2])
        assert classifier.score(positions[1::2], classes[1::2]) > 0.9, title
    draw(names, tmp_path / "family.png")
    assert (tmp_path / "family.png").stat().st_size > 10_000
