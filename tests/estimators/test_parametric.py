import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

from cellsne import InputError, ParametricTSNE
from cellsne.embedding.tsne.network import Network
from cellsne.embedding.tsne.parametric import batch_cost
from tests.support.family import blobs, exact_kl, finite_differences

SMALL = {"hidden_layer_sizes": (24, 16), "max_iter": 300, "batch_size": 64}


@pytest.fixture(scope="module")
def fitted():
    x, _ = blobs()
    return ParametricTSNE(**SMALL).fit(x), x


def test_the_gradient_through_the_network_matches_finite_differences():
    rng = np.random.default_rng(0)
    first = Network.random([4, 6, 5, 2], rng, 1)
    biases = [rng.normal(size=len(bias)) for bias in first.biases]
    network = Network([weight.astype(float) for weight in first.weights], biases)
    x, weights = rng.normal(size=(20, 4)), rng.random(10)

    def cost():
        return batch_cost(*np.split(network(x), 2), weights)

    gradients = network.gradients(network.activations(x), np.concatenate(cost()[1:]))
    for values, gradient in zip(network.parameters, gradients, strict=True):
        expected = finite_differences(lambda: cost()[0], values)
        np.testing.assert_allclose(gradient, expected, atol=1e-7)


def test_the_batch_cost_is_the_kl_but_for_a_constant():
    rng = np.random.default_rng(0)
    partner = np.arange(12) ^ 1
    p = np.zeros((12, 12))
    p[np.arange(12), partner] = np.repeat(rng.dirichlet(np.ones(6)), 2) / 2
    gaps = [
        batch_cost(y, y[partner], 12 * p.sum(axis=1))[0] - exact_kl(p, y)
        for y in rng.normal(0, 3, (4, 12, 2))
    ]
    assert np.ptp(gaps) < 1e-12


def test_held_out_real_cells_keep_their_labels_and_decode_better_than_two_pcs(shared_data):
    from benchmarks.projection import score_network, split

    cells = split(shared_data, "pbmc3k")
    scores = score_network(cells, ParametricTSNE().fit(cells.reference))
    assert scores["accuracy on the map"] > scores["accuracy on the PCs"] - 0.05
    assert scores["squared error of the decoder"] < scores["squared error of two PCs"]


def test_the_model_depends_on_the_seed_and_not_on_the_threads(fitted):
    model, x = fitted
    np.testing.assert_array_equal(
        ParametricTSNE(**SMALL, n_jobs=1).fit_transform(x), model.embedding_
    )
    assert (ParametricTSNE(**SMALL, random_state=1).fit_transform(x) != model.embedding_).all()


def test_attributions_add_up_to_the_position_for_features_and_for_genes(fitted):
    model, x = fitted
    rng = np.random.default_rng(0)
    loadings = np.linalg.qr(rng.normal(size=(30, 8)))[0]
    unseen = rng.normal(size=(300, 30)) @ (np.eye(30) - loadings @ loadings.T)
    moved = model.transform(x) - model.transform(model.mean_[None])
    for options, width in [
        ({}, 8),
        ({"loadings": loadings}, 30),
        ({"loadings": loadings, "expression": x @ loadings.T + unseen}, 30),
    ]:
        shares = model.attribute(x, **options)
        assert shares.shape == (300, width, 2)
        np.testing.assert_allclose(shares.sum(axis=1), moved, atol=2e-3)


def test_attribution_finds_the_feature_that_parts_the_groups():
    x = np.random.default_rng(0).normal(size=(300, 6))
    x[::2, 4] += 12
    shares = ParametricTSNE(**SMALL).fit(x).attribute(x)
    parting = np.linalg.norm(shares[::2].mean(axis=0) - shares[1::2].mean(axis=0), axis=1)
    assert parting[4] > 5 * np.delete(parting, 4).max()


def test_a_saved_model_gives_the_same_bits_and_holds_no_pickle(tmp_path):
    frame = pd.DataFrame(blobs()[0], columns=list("abcdefgh"))
    model = ParametricTSNE(3, **SMALL).fit(frame)
    model.save(tmp_path / "model")
    loaded = ParametricTSNE.load(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    np.testing.assert_array_equal(loaded.transform(frame), model.embedding_)
    decoded = model.inverse_transform(model.embedding_)
    np.testing.assert_array_equal(loaded.inverse_transform(model.embedding_), decoded)
    assert all(array.dtype != object for array in np.load(tmp_path / "model").values())


def test_a_model_of_format_1_still_parts_the_groups_that_it_was_trained_on():
    model = ParametricTSNE.load(Path(__file__).with_name("model-v1.npz"))
    x, labels = blobs(seed=1)
    positions = model.transform(x)
    centers = np.array([positions[labels == group].mean(axis=0) for group in range(3)])
    assert (np.linalg.norm(positions[:, None] - centers, axis=2).argmin(axis=1) == labels).all()
    assert np.square(model.inverse_transform(positions) - x).mean() < 0.2 * x.var()


def test_other_files_are_refused_as_models(fitted, tmp_path):
    path = tmp_path / "model.npz"
    fitted[0].save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    np.savez(
        path, **arrays | {"header": str(arrays["header"]).replace('"version": 1', '"version": 2')}
    )
    for content, message in [
        (path.read_bytes(), "later cellsne"),
        (whole[:900], "cannot be read"),
        (pickle.dumps(fitted[0]), "not a saved ParametricTSNE"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            ParametricTSNE.load(path)


@pytest.mark.filterwarnings("ignore")
def test_it_passes_scikit_learns_estimator_checks():
    check_estimator(ParametricTSNE(hidden_layer_sizes=(8,), max_iter=5, batch_size=8))
