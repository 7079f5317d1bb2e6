"""The API's link and intake in this process, on real Kafka."""

import asyncio
import json
import time
from contextlib import asynccontextmanager

from fastapi import Request

from kalmon.connectors.api import link as link_module
from kalmon.connectors.api.intake import Intake
from kalmon.connectors.api.link import Link
from kalmon.monitors import load_monitor
from kalmon.stream import kafka
from tests.connectors.api.test_memory import alert
from tests.support.servers import wait_for
from tests.support.tally import POISON, Tally, reading


@asynccontextmanager
async def loaded(settings, monitor):
    link = Link(settings, [monitor])
    running = asyncio.create_task(link.run())
    try:
        await asyncio.to_thread(wait_for, lambda: link.loaded)
        yield link
    finally:
        running.cancel()
        await asyncio.wait([running])


def test_a_slow_start_keeps_an_idle_entity_whose_alert_it_has_yet_to_read(cluster, monkeypatch):
    for name, value in (
        ("_PROBE_INTERVAL_S", -1),
        ("_EXPIRY_INTERVAL_S", -1),
        ("_POLL_RECORDS", 1),
    ):
        monkeypatch.setattr(link_module, name, value)
    settings, monitor = cluster.settings, load_monitor("thermal")
    idle_s = 60 + max(monitor.options.expire_after_s, monitor.reset_after_s)

    async def start():
        await kafka.create_topics(settings, [monitor])
        producer = await kafka.start_producer(settings)
        await producer.send(
            settings.estimates_topic("thermal"),
            b'{"entity": "a", "time": "2026-01-01T00:00:00Z"}',
            timestamp_ms=int(1000 * (time.time() - idle_s)),
        )
        for _ in range(3):
            await producer.send_and_wait(settings.alerts_topic, bytes(600_000), b"a")
        await producer.send(settings.alerts_topic, alert("a"), b"a")
        await producer.stop()
        async with loaded(settings, monitor) as link:
            return list(link.fleets["thermal"].entities)

    assert asyncio.run(start()) == ["a"]


def test_a_reading_on_which_the_monitors_checks_raise_is_refused_alone(cluster):
    class Brittle(Tally):
        def unusable(self, columns):
            if POISON in columns["level"]:
                raise ArithmeticError("poisoned")
            return {}

    batch = [reading(0), {}, reading(1, POISON), reading(2, 5000)]

    async def receive():
        return {"type": "http.request", "body": json.dumps(batch).encode()}

    async def post():
        scope = {"type": "http", "headers": [(b"content-type", b"application/json")]}
        async with loaded(cluster.settings, Brittle()) as link:
            return await Intake(cluster.settings, link).post("tally", Request(scope, receive))

    receipt = asyncio.run(post())
    assert [(r.index, r.reason) for r in receipt.refused] == [
        (1, "bad_entity"),
        (2, "monitor_error"),
    ]
    assert receipt.impossible[0].indices == [3]
    assert cluster.read("tally.readings", 2) == [batch[0], batch[3]]
