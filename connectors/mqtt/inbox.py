"""The messages that Kafka does not have yet, in the order in which they came."""

import asyncio
import time
from collections import deque
from dataclasses import dataclass, field

from kalmon.connectors.mqtt.payloads import Translation

MAX_BYTES = 32 << 20
_OVERHEAD_BYTES = 400
_BATCH_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Delivery:
    translation: Translation
    connection: int
    packet: int | None
    """What to acknowledge, which means something only on that connection. None for QoS 0."""
    arrived: float = field(default_factory=time.monotonic)

    @property
    def size(self) -> int:
        records = self.translation.records
        return _OVERHEAD_BYTES + sum(200 + len(key) + len(value) for key, value in records)


class Inbox:
    def __init__(self) -> None:
        self._waiting: deque[Delivery] = deque()
        self._bytes = 0
        self._filled = asyncio.Event()

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def full(self) -> bool:
        return self._bytes >= MAX_BYTES

    @property
    def wait_s(self) -> float:
        """How long the oldest message has been here."""
        try:
            return time.monotonic() - self._waiting[0].arrived
        except IndexError:  # Metrics are read in another thread, so a test beforehand may mislead.
            return 0.0

    def add(self, delivery: Delivery) -> None:
        self._waiting.append(delivery)
        self._bytes += delivery.size
        self._filled.set()

    async def oldest(self) -> list[Delivery]:
        """A batch, once there is one. It stays until it is removed."""
        await self._filled.wait()
        batch, size = [], 0
        for delivery in self._waiting:
            batch.append(delivery)
            if (size := size + delivery.size) >= _BATCH_BYTES:
                break
        return batch

    def remove(self, count: int) -> None:
        for _ in range(count):
            self._bytes -= self._waiting.popleft().size
        if not self._waiting:
            self._filled.clear()
