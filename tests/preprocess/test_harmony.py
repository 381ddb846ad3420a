import numpy as np
import pytest
from scipy.special import softmax
from sklearn.neighbors import NearestNeighbors

from cellsne import CellsneWarning, InputError
from cellsne.compat.methods import harmonypy
from cellsne.core.blocks import InMemory
from cellsne.core.records import Rows, join
from cellsne.preprocess.harmony import fit
from cellsne.preprocess.harmony.cells import SIGMA, ByBatch, unit
from cellsne.preprocess.harmony.query import Reference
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
    monkeypatch.setattr(harmonypy, "version", lambda name: "0.0.10")
    with pytest.raises(InputError, match=r"pip install.*leave --batch-method out"):
        preprocess(counts(), batch_key="kind", batch_method="harmonypy")


@pytest.mark.parametrize("cells", [12, 50, 4500])
def test_same_bits_on_one_and_two_threads(cells):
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


def test_harmonypy_is_silent_and_can_be_stopped_between_rounds(capfd):
    pytest.importorskip("harmonypy")

    class Impatient(InMemory):
        def advance(self, done, total):
            if done:
                raise KeyboardInterrupt

    adata = counts()
    adata.obs["donor"] = np.arange(300) % 2
    run = preprocess(adata, batch_key="donor", batch_method="harmonypy")
    with pytest.raises(KeyboardInterrupt):
        harmony.STAGE.compute(Context(run.settings, run.finished, Impatient(2), None, (), None))
    assert capfd.readouterr() == ("", "")


def corrected(x, *keys):
    rows = [Rows(x=np.float32(x[at : at + 700])) for at in range(0, len(x), 700)]
    return join(fit.correct(InMemory(), rows, fit.design_of(rows, keys), 2.0, 0)).x


def nearest(x):
    return NearestNeighbors(n_neighbors=30).fit(x).kneighbors(return_distance=False)


def share_alike(labels, x):
    return (labels[nearest(x)] == labels[:, None]).mean()


def types(cells, rng, count=4, dims=20):
    kind = rng.integers(count, size=cells)
    return kind, rng.normal(0, 2, (count, dims))[kind] + rng.normal(size=(cells, dims))


@pytest.mark.parametrize("seed", range(5))
def test_the_sums_over_a_block_match_plain_numpy(seed):
    rng = np.random.default_rng(seed)
    cells, dims, clusters = rng.integers(1, [200, 40, 40]) + 1
    by_batch = ByBatch.of(batch := rng.choice([0, 2, 5], cells))
    x, batch = np.float32(rng.normal(size=(cells, dims))), batch[by_batch.order]
    centers, bias = unit(rng.normal(size=(clusters, dims))), rng.normal(size=(6, clusters))
    offsets, members = rng.normal(size=(6, clusters, dims)), batch == by_batch.batches[:, None]
    shares, found = by_batch.assign(unit(x), centers, bias)
    true = softmax(-np.square(unit(x)[:, None] - centers).sum(axis=2) / SIGMA + bias[batch], axis=1)
    for ours, theirs in [
        (shares[:, :clusters], true),
        (found, members @ true),
        (by_batch.sums(x, shares, clusters), np.einsum("bn,nk,nd->bkd", members, true, x)),
        (by_batch.shift(shares, offsets), np.einsum("nk,nkd->nd", true, offsets[batch])),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=2e-4)


@pytest.mark.parametrize(("count", "batches"), [(1, 17), (1, 2), (4, 30), (12, 6), (40, 8)])
def test_batches_dealt_at_random_change_no_neighbours(count, batches):
    rng = np.random.default_rng(count)
    x = types(max(50 * batches, 800), rng, count)[1]
    after = corrected(x, rng.permutation(len(x)) % batches)
    assert (nearest(x)[:, :, None] == nearest(after)[:, None]).any(axis=2).mean() > 0.9


def test_each_of_two_crossed_keys_is_removed_and_the_types_stay():
    rng = np.random.default_rng(0)
    (kind, x), donor, lane = (
        types(2400, rng),
        rng.integers(3, size=2400),
        rng.integers(2, size=2400),
    )
    x += rng.normal(0, 0.8, (3, 20))[donor] + rng.normal(0, 0.8, (2, 20))[lane]
    both, one = corrected(x, donor, lane), corrected(x, donor)
    assert min(share_alike(donor, x), share_alike(lane, x), share_alike(lane, one)) > 0.8
    assert (share_alike(donor, both), share_alike(lane, both)) == pytest.approx(
        (1 / 3, 1 / 2), abs=0.05
    )
    assert share_alike(kind, both) > 0.99


def test_storing_every_pass_gives_the_bits_of_one_task(monkeypatch):
    rng = np.random.default_rng(0)
    batch = np.arange(2000) // 500
    x = types(2000, rng)[1] + batch[:, None]
    whole = corrected(x, batch)
    monkeypatch.setattr(fit, "ONE_TASK_UP_TO", 0)
    np.testing.assert_array_equal(corrected(x, batch), whole)


@pytest.mark.parametrize("shift", [0, 0.8])
def test_new_cells_of_two_types_lose_their_own_shift_and_nothing_else(shift):
    rng = np.random.default_rng(0)
    kind, x = types(4000, rng)
    new = np.float32(x[3000:][kind[3000:] < 2])
    shifted = new + np.float32(rng.normal(0, shift, 20))
    after = Reference.of(np.float32(x[:3000]), 0).correct(shifted, np.zeros(len(new), int))
    assert np.sqrt(np.square(after - new).mean()) < 0.1 + shift / 4
