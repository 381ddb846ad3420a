"""Where tasks run: on local threads, on a Dask cluster, or in the jobs of a queue."""

# For a process that has yet to load NumPy. OpenBLAS is held to one thread anyway, and this spares
# it starting the others. Accelerate, on macOS, can be limited in no other way.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "1"}


class ClusterError(Exception):
    """The cluster or the queue failed. What was stored before is still good."""
