from typing import NamedTuple

import pytest

from kalmon.monitors import load_monitor
from tests.connectors.api.client import TOKEN, Api
from tests.support.cluster import Cluster
from tests.support.offline import START, by_entity, expected
from tests.support.servers import wait_for

ENTITIES = 5
# How much of each scenario is played: each stops while its incident's alerts fire.
SHARES = {"thermal": 0.45, "water": 0.6, "plume": 0.3, "grid": 0.55, "finance": 0.5}


class Site(NamedTuple):
    api: Api
    estimates: dict
    """By monitor, what the pipeline gives for the same readings with no servers."""
    firing: list


@pytest.fixture(scope="package")
def site(kafka_server, redis_server, tmp_path_factory):
    """The API, with a token, and a worker that has had five fleets through it."""
    # This comes first, since it also compiles the kernels that the worker then loads.
    readings, estimates, last = {}, {}, {}
    for name, share in SHARES.items():
        monitor = load_monitor(name)
        start = START - monitor.scenario_s
        rows = monitor.simulate(start, 2 if name == "grid" else ENTITIES, 0)
        readings[name] = [row for row in rows if row["time"] < start + share * monitor.scenario_s]
        estimates[name], alerts, _ = expected(monitor, readings[name])
        last |= {alert["id"]: alert for alert in alerts}
    firing = [alert for alert in last.values() if alert["status"] == "firing"]

    cluster = Cluster(kafka_server.address, redis_server.url, tmp_path_factory.mktemp("site"))
    # Entities must not fall silent while a slow machine runs the tests.
    cluster.configure("".join(f"[monitors.{name}]\nsilence_after_s = 0\n" for name in SHARES))
    try:
        api = Api(cluster, *SHARES, token=TOKEN, history=2000, max_readings_per_s=1e6)
        cluster.worker(*SHARES)
        api.ready()
        for name, own in readings.items():
            for first in range(0, len(own), 200):
                assert api.post(own[first : first + 200], name).status == 200
        for name in SHARES:
            for entity, own in by_entity(estimates[name]).items():
                api.estimates(entity, len(own), name)
        ids = {alert["id"] for alert in firing}
        wait_for(lambda: {alert["id"] for alert in api.get("alerts").json["alerts"]} == ids)
        yield Site(api, estimates, firing)
    finally:
        cluster.close()
