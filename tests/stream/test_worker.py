"""The worker on real Apache Kafka and Redis."""

from kalmon.monitors import load_monitor
from tests.support.offline import START, by_entity, expected


def crew(entities=4):
    return list(load_monitor("thermal").simulate(START, entities, 0))


def test_a_restart_changes_no_estimate_or_alert(cluster):
    readings = crew()
    half = len(readings) // 2
    worker = cluster.worker()
    cluster.produce("thermal", readings[:half])
    cluster.read("thermal.estimates", half)
    assert "kalmon_thermal_core_temperature_celsius{" in worker.get("/metrics")[1]
    assert worker.stop() == 0
    cluster.produce("thermal", readings[half:])
    cluster.worker()
    estimates, alerts, _ = expected(load_monitor("thermal"), readings)
    assert by_entity(cluster.read("thermal.estimates", len(readings))) == by_entity(estimates)
    assert cluster.read("alerts", len(alerts)) == alerts
    assert "Traceback" not in worker.output()
