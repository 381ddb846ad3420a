import pytest
import sklearn.manifold  # noqa: F401  Only libraries that are loaded can be limited.
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_thread_a_library():
    """As in a run's tasks. The oracles' thread pools also spin for long on a busy machine."""
    with threadpool_limits(1):
        yield
