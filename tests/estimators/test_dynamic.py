import numpy as np
import pandas as pd
import pytest

from cellsne import TSNE, DynamicTSNE, InputError
from cellsne.embedding.tsne.dynamic import Coupling, same_items, through_neighbors
from cellsne.embedding.tsne.fit import affinities
from cellsne.settings.mapping import MapSettings
from tests.support.family import blobs, exact_kl, finite_differences


def drifting(cells=150):
    x = blobs(cells)[0]
    return list(x + np.random.default_rng(0).normal(0, 0.7, (3, *x.shape)).astype(np.float32))


def test_the_coupling_gradient_matches_finite_differences():
    before, after = blobs(25)[0], blobs(18, seed=1)[0]
    link = through_neighbors(before, after, threads=1)
    np.testing.assert_allclose(link.sum(axis=1), 1, atol=1e-5)
    maps = [np.random.default_rng(time).normal(size=(n, 2)) for time, n in enumerate([25, 18, 18])]

    def cost():
        moves = maps[1] - link.toarray() @ maps[0], maps[2] - maps[1]
        return 0.3 * sum(np.square(move).sum(axis=1).mean() for move in moves)

    gradients = Coupling(0.3, [link, same_items(18)]).gradients(maps)
    for positions, gradient in zip(maps, gradients, strict=True):
        np.testing.assert_allclose(gradient, finite_differences(cost, positions), atol=1e-7)


def test_the_maps_come_to_rest_at_a_minimum_of_the_stated_cost():
    frames, strength = drifting(30)[:2], 0.05
    model = DynamicTSNE(coupling=strength, perplexity=8, angle=0, max_iter=1500).fit(frames)
    maps = [positions.astype(float) for positions in model.embeddings_]
    p = affinities(frames[1], MapSettings(perplexity=8)).toarray()
    own = finite_differences(lambda: exact_kl(p, maps[1]), maps[1])
    tie = 2 * strength * (maps[1] - maps[0]) / 30
    assert np.linalg.norm(own + tie) < 0.1 * np.linalg.norm(tie)


def test_without_coupling_the_maps_are_those_of_tsne():
    frames = drifting()
    maps = DynamicTSNE(coupling=0, max_iter=300).fit_transform(frames)
    for x, positions in zip(frames, maps, strict=True):
        alone = TSNE(max_iter=300, close_gaps=False).fit_transform(x)
        np.testing.assert_array_equal(positions, alone)


def test_stronger_coupling_always_moves_the_same_items_less():
    models = [DynamicTSNE(coupling=c).fit(drifting()) for c in (0, 0.001, 0.1, 10, 1000)]
    assert (np.diff([model.movement_.mean() for model in models]) < 0).all()
    assert models[0].kl_divergences_.mean() < models[2].kl_divergences_.mean()


def test_rows_come_back_in_input_order_and_times_in_their_natural_order():
    x = blobs(2400)[0]
    times = np.where(np.arange(2400) % 10, "day10", "day2")
    model = DynamicTSNE(max_iter=60, n_jobs=2)
    positions = model.fit_transform(x, times=times)
    assert model.times_.tolist() == ["day2", "day10"]
    frames = [x[times == time] for time in model.times_]
    for time, alone in zip(
        model.times_, model.set_params(n_jobs=1).fit_transform(frames), strict=True
    ):
        np.testing.assert_array_equal(positions[times == time], alone)
    ordered = pd.Categorical(times, ["day10", "day5", "day2"], ordered=True)
    assert model.fit(x, times=ordered).times_.tolist() == ["day10", "day2"]


def test_coupling_steadies_the_cell_types_of_the_worm_embryo(shared_data):
    from benchmarks.dynamic import score, worm_embryo

    x, obs = worm_embryo(shared_data)
    free, coupled = score(x, obs, 0), score(x, obs, DynamicTSNE().coupling)
    assert coupled.movement < free.movement / 3
    assert free.kl < coupled.kl < 1.1 * free.kl


def test_mistakes_are_named():
    x = blobs(120)[0]
    for model, data, times, message in [
        (DynamicTSNE(), x, None, "which rows belong to which time"),
        (DynamicTSNE(), x, [1] * 119, "a time for each"),
        (DynamicTSNE(), x, [1] * 119 + [2], "Time 2 has one row"),
        (DynamicTSNE(link="same"), [x, x[1:]], None, "same rows at every time"),
        (DynamicTSNE(), [x, x[1:, 1:]], None, "one space"),
        (DynamicTSNE(coupling=-1), [x, x], None, "coupling cannot be -1"),
    ]:
        with pytest.raises(InputError, match=message):
            model.fit(data, times=times)
