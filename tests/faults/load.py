"""Seeded, untidy input for every monitor, sent steadily in the background."""

import asyncio
import json
import random
import threading
import zlib
from itertools import count

from aiokafka import AIOKafkaProducer

from kalmon.stream import kafka
from tests.support.offline import START

# Records each tenth of a second.
RATES = {"thermal": 20, "water": 5, "plume": 2, "grid": 1, "finance": 3}


def untidy(monitor, seed, partitions):
    """Scenario after scenario with new entities, and now and then a repeat, a late reading or
    rubbish. One entity in three always arrives on a partition of its own choosing."""
    rng = random.Random(seed)
    for number in count():
        first = {}
        for row in monitor.simulate(START - monitor.scenario_s, 3, seed + number):
            key = f"{row['entity']}/{number}".encode()
            record = {"key": key, "value": json.dumps(row | {"entity": key.decode()}).encode()}
            if zlib.crc32(key) % 3 == 0:
                record["partition"] = zlib.crc32(key) % partitions
            first.setdefault(key, record)
            yield record
            if rng.random() < 0.02:
                yield rng.choice([record, first[key], record | {"value": rng.randbytes(9)}])


class Load:
    """Sends until its `with` block ends. `sent` has the values, by monitor."""

    def __init__(self, cluster, monitors, seed=0):
        self._settings, self._seed = cluster.settings, seed
        self._monitors = [cluster.settings.monitor(name) for name in monitors]
        self.sent = {name: [] for name in monitors}
        self._stopping, self._failure = threading.Event(), None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        asyncio.run(kafka.create_topics(self._settings, self._monitors))
        self._thread.start()
        return self

    def __exit__(self, kind, *_):
        self._stopping.set()
        self._thread.join(5 if kind else 180)
        if self._failure:
            raise self._failure
        assert kind or not self._thread.is_alive()

    def _run(self):
        try:
            asyncio.run(self._send())
        except Exception as error:
            self._failure = error

    async def _send(self):
        partitions = self._settings.kafka.partitions
        sources = {m.name: untidy(m, self._seed, partitions) for m in self._monitors}
        # The timeout outlasts any outage, so that every record is sent, and only once.
        async with AIOKafkaProducer(
            bootstrap_servers=self._settings.brokers,
            enable_idempotence=True,
            request_timeout_ms=600_000,
        ) as producer:
            while not self._stopping.is_set():
                pending = []
                for name, source in sources.items():
                    for _, record in zip(range(RATES[name]), source, strict=False):
                        topic = self._settings.readings_topic(name)
                        pending.append(await producer.send(topic, **record))
                        self.sent[name].append(record["value"])
                await asyncio.gather(*pending, asyncio.sleep(0.1))
