import pytest
from distributed import Client, LocalCluster


def local_cluster(workers, threads=1, **options):
    return LocalCluster(
        n_workers=workers, threads_per_worker=threads, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options
    )


@pytest.fixture(scope="session")
def client():
    """Two worker processes. It is not the default client, so other tests stay on threads."""
    with local_cluster(2, memory_limit="2GB") as cluster, Client(cluster, set_as_default=False) as client:
        yield client
