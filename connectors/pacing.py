"""Let recorded readings go at a multiple of their own speed."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable

_TICK_S = 0.05
_BATCH = 2000


async def paced(
    records: Iterable[tuple[float, str, bytes]], speed: float
) -> AsyncIterator[tuple[float, list[tuple[str, bytes]]]]:
    """Batches of (entity, value), each when it is due, after the time of its last.

    `records` are (time, entity, value). A speed of 0 never waits.
    """
    batch: list[tuple[str, bytes]] = []
    origin, latest = None, 0.0
    for recorded, entity, value in records:
        first, began = origin = origin or (recorded, time.monotonic())
        due = began + ((recorded - first) / speed if speed else 0)
        if batch and (due > time.monotonic() + _TICK_S or len(batch) >= _BATCH):
            yield latest, batch
            batch = []
            await asyncio.sleep(due - time.monotonic())
        latest = recorded
        batch.append((entity, value))
    if batch:
        yield latest, batch
