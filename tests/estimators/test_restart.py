import numpy as np
import pytest

from cellsne import DynamicTSNE, ParametricTSNE
from cellsne.store.checkpoints import Checkpoints
from tests.support.family import blobs

X = blobs(120)[0]


def parametric(x, **options):
    model = ParametricTSNE(hidden_layer_sizes=(8,), max_iter=450, batch_size=32, **options).fit(x)
    return model.inverse_transform(model.embedding_)


def dynamic(x, **options):
    return np.stack(DynamicTSNE(max_iter=450, **options).fit_transform([x, x[:, ::-1] ** 2]))


@pytest.mark.parametrize(
    ("fit", "checkpoints"),
    [(parametric, [100, 200, 300, 400, 100, 200]), (dynamic, [100, 200, 300, 400])],
)
def test_an_interrupted_fit_resumes_to_the_same_bits(fit, checkpoints, tmp_path, monkeypatch):
    saved, save = [], Checkpoints.save

    def save_and_stop(self, step, state):
        save(self, step, state)
        saved.append(step)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_stop)
        for _ in checkpoints:
            with pytest.raises(KeyboardInterrupt):
                fit(X, checkpoints=tmp_path)
    assert saved == checkpoints
    np.testing.assert_array_equal(fit(X, checkpoints=tmp_path), fit(X))
    # Other data or settings must not pick up these checkpoints.
    np.testing.assert_array_equal(fit(X[::-1], checkpoints=tmp_path), fit(X[::-1]))
    np.testing.assert_array_equal(fit(X, perplexity=9, checkpoints=tmp_path), fit(X, perplexity=9))
