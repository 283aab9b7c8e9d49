"""What can be known of the Dask cluster behind an executor."""

from concurrent.futures import Executor


def cluster_threads(executor: Executor | None) -> int | None:
    """The threads of the cluster's workers at this moment, or None if the executor is not Dask's."""
    client = getattr(executor, "_client", None)
    if client is None or not hasattr(client, "nthreads"):
        return None
    try:
        return sum(client.nthreads().values()) if client.status == "running" else 0
    except (OSError, RuntimeError):
        return 0
