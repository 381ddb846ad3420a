import numpy as np
import pytest

from cellsne import CellsneWarning, InputError
from cellsne.core.blocks import InMemory
from cellsne.stages import harmony
from cellsne.stages.contract import Context
from tests.support.counts import counts, preprocess, scores


def test_one_batch_is_left_as_it_is():
    adata = counts()
    adata.obs["donor"] = "only"
    with pytest.warns(CellsneWarning, match="Harmony changes nothing"):
        run = preprocess(adata, batch_key="donor")
    assert np.array_equal(scores(run), scores(preprocess(adata, scale=True)))


def test_an_old_harmonypy_is_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr(harmony, "version", lambda name: "0.0.10")
    with pytest.raises(InputError, match=r"pip install.*--no-harmony"):
        preprocess(counts(), batch_key="kind")


@pytest.mark.parametrize("cells", [12, 50, 4500])
def test_same_bits_on_one_and_two_threads(cells):
    pytest.importorskip("harmonypy")
    adata = counts(cells)
    adata.obs["donor"] = np.arange(cells) % 2
    one, two = (scores(preprocess(adata, batch_key="donor", n_pcs=10, threads=n)) for n in (1, 2))
    assert one.shape == (cells, 10)
    assert np.array_equal(one, two)


@pytest.mark.parametrize("name", ["kang", "mixology"])
def test_batches_mix_and_types_stay_apart_as_with_scanpy_and_harmonypy(shared_data, name):
    pytest.importorskip("harmonypy")
    from benchmarks.batches import compare

    rows = compare(shared_data, name)
    assert rows["cellsne"].mixing > rows["uncorrected"].mixing + 0.2
    assert rows["cellsne"].mixing > rows["Scanpy and harmonypy"].mixing - 0.03
    assert rows["cellsne"].purity > rows["Scanpy and harmonypy"].purity - 0.01


def test_correction_is_silent_and_can_be_stopped_between_rounds(capfd):
    pytest.importorskip("harmonypy")

    class Impatient(InMemory):
        def advance(self, done, total):
            if done:
                raise KeyboardInterrupt

    adata = counts()
    adata.obs["donor"] = np.arange(300) % 2
    run = preprocess(adata, batch_key="donor")
    with pytest.raises(KeyboardInterrupt):
        harmony.STAGE.compute(Context(run.settings, run.finished, Impatient(2), None, (), None))
    assert capfd.readouterr() == ("", "")
