import pytest
from hypothesis import HealthCheck, settings

from tests.support.cluster import Cluster
from tests.support.servers import Kafka, Redis

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def kafka_server(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as server:
        yield server


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def cluster(kafka_server, redis_server, tmp_path):
    cluster = Cluster(kafka_server.address, redis_server.url, tmp_path)
    yield cluster
    cluster.close()
