import pytest

from tests.clusters import RealCluster


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with RealCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster
