from tests.preprocess.conftest import one_thread_a_library  # noqa: F401
