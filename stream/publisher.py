"""Put readings on their topics, for `kalmon send`, the simulators, the API and the bridges."""

import asyncio
from collections.abc import Iterable, Sequence
from types import TracebackType
from typing import Any, Self

from aiokafka.errors import KafkaError

from kalmon.monitors import KalmonError, Monitor
from kalmon.stream import kafka
from kalmon.stream.commands import as_record, entity_commands
from kalmon.stream.settings import Settings

ACKNOWLEDGE_TIMEOUT_S = 30


class Publisher:
    """`async with Publisher(settings, monitors) as publisher` creates any missing topics."""

    def __init__(self, settings: Settings, monitors: Iterable[Monitor]) -> None:
        self._settings = settings
        self._monitors = list(monitors)

    async def __aenter__(self) -> Self:
        await kafka.create_topics(self._settings, self._monitors)
        self._producer = await kafka.start_producer(self._settings)
        return self

    async def __aexit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        await kafka.stop(self._producer)

    async def send(
        self,
        monitor: str,
        records: Iterable[tuple[str, bytes]],
        timeout_s: float = ACKNOWLEDGE_TIMEOUT_S,
    ) -> None:
        """Send (entity, JSON) pairs in order, and return once Kafka has every one.

        After an error some may still arrive. Pass a few thousand at a time.
        """
        sends = [{"key": entity.encode() or None, "value": value} for entity, value in records]
        await self._deliver(monitor, sends, timeout_s)

    async def reset(self, monitor: str, entities: Sequence[str]) -> None:
        """Retire entities. Every partition is told, so nobody needs to know their homes."""
        partitions = await self._producer.partitions_for(self._settings.readings_topic(monitor))
        sends = [
            as_record(command) | {"partition": partition}
            for command in entity_commands("reset", entities)
            for partition in partitions
        ]
        await self._deliver(monitor, sends, ACKNOWLEDGE_TIMEOUT_S)

    async def _deliver(self, monitor: str, sends: list[dict[str, Any]], timeout_s: float) -> None:
        topic = self._settings.readings_topic(monitor)
        try:
            async with asyncio.timeout(timeout_s):
                acknowledgements = [await self._producer.send(topic, **send) for send in sends]
                for acknowledgement in acknowledgements:
                    await acknowledgement
        except (KafkaError, OSError) as error:
            raise KalmonError(
                f"Kafka at {self._settings.brokers} did not take the records for {topic} "
                f"({type(error).__name__}). Check the broker, then send them again."
            ) from None
