"""The API's own metrics. None names an entity, so they need no token."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kalmon.connectors.api.intake import Intake
from kalmon.connectors.api.link import Link


class Metrics(Collector):
    def __init__(self, link: Link, intake: Intake) -> None:
        self._link, self._intake = link, intake
        self._answers: Counter[tuple[str]] = Counter()
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def counting(self, app: ASGIApp) -> ASGIApp:
        async def counted(scope: Scope, receive: Receive, send: Send) -> None:
            async def count_and_send(message: Message) -> None:
                if message["type"] == "http.response.start":
                    self._answers[(str(message["status"]),)] += 1
                await send(message)

            await app(scope, receive, count_and_send)

        return counted

    def collect(self) -> Iterator[Metric]:
        link, gauge, counter = self._link, GaugeMetricFamily, CounterMetricFamily
        ready = gauge("kalmon_ready", "Whether /readyz passes", labels=["service"])
        ready.add_metric(["api"], not link.not_ready())
        yield ready
        for name, text, labels, counts in (
            ("requests", "Answers given", ["code"], self._answers),
            ("readings", "Items posted", ["monitor", "outcome"], self._intake.counts),
        ):
            counted = counter(f"kalmon_api_{name}", text, labels=labels)
            for values, count in counts.items():
                counted.add_metric(values, count)
            yield counted
        held = gauge("kalmon_api_entities", "Entities in memory", labels=["monitor"])
        size = gauge("kalmon_api_fleet_bytes", "Their share of api.memory_mb", labels=["monitor"])
        evicted = counter("kalmon_api_evicted_entities", "Dropped for room", labels=["monitor"])
        for name, fleet in link.fleets.items():
            held.add_metric([name], len(fleet.entities))
            size.add_metric([name], fleet.bytes)
            evicted.add_metric([name], fleet.evicted)
        yield from (held, size, evicted)
        yield gauge("kalmon_api_lag_records", "Estimates and alerts not yet read", link.lag)
        yield counter("kalmon_api_skipped_records", "Passed over to catch up", link.skipped)
        yield counter("kalmon_api_unreadable_records", "Not estimates or alerts", link.unreadable)
        yield gauge("kalmon_api_streams", "Open event streams", len(link.events.listeners))
        yield counter("kalmon_api_dropped_events", "Lost by slow streams", link.events.dropped)
