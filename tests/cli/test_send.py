import time

import pytest

from kalmon.monitors import KalmonError
from tests.cli.in_process import kalmon
from tests.support.offline import by_entity
from tests.support.servers import free_port

FILE = "Subject;Time;HR [bpm]\na;10;91\na;0;90\nb;5;95,5\nb;9e9;96\nb;20;97\n"
READINGS = {
    entity: [{"entity": entity, "time": t, "heart_rate_bpm": rate} for t, rate in pairs]
    for entity, pairs in {"a": [(0, 90), (10, 91)], "b": [(5, 95.5), (20, 97)]}.items()
}


@pytest.fixture
def send(cluster, monkeypatch):
    for name, value in cluster.env.items():
        monkeypatch.setenv(name, value)
    return lambda *flags: kalmon("send", "thermal", "-", *flags, stdin=FILE)


def test_kafka_gets_each_usable_row_in_order_under_its_entity(cluster, send):
    said = send().stderr
    assert by_entity(cluster.read("thermal.readings")) == READINGS
    assert (
        sorted(record.key for record in cluster.records("thermal.readings"))
        == [b"a"] * 2 + [b"b"] * 2
    )
    assert "stdin line 5: skipped" in said
    assert "Sent 4 readings" in said


def test_speed_sends_all_entities_by_time_and_none_early(cluster, send):
    began = time.time()
    send("--speed", 20)
    records = sorted(cluster.records("thermal.readings"), key=lambda record: record.timestamp)
    assert by_entity(cluster.read("thermal.readings")) == READINGS
    for record, due_s in zip(records, (0, 0.25, 0.5, 1), strict=True):
        assert record.timestamp / 1000 > began + due_s - 0.03


def test_an_unreachable_broker_is_one_line():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(KalmonError, match=address):
        kalmon("send", "thermal", "-", "--brokers", address, stdin=FILE)
