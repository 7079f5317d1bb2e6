"""Play a monitor's scripted scenario into its readings topic."""

import asyncio
import json
import time
from collections.abc import Iterator
from itertools import count

from kalmon.monitors import Monitor
from kalmon.monitors.monitor import Row
from kalmon.stream.publisher import Publisher

PLAY_S = 120
_PAUSE_S = 15
_TICK_S = 0.1
_BATCH = 2000


def scenario(monitor: Monitor, entities: int, seed: int, end: float) -> Iterator[Row]:
    """The simulated readings, dated so that they finish by `end`."""
    return monitor.simulate(float(int(end - monitor.scenario_s)), entities, seed)


async def play(
    publisher: Publisher,
    monitor: Monitor,
    *,
    entities: int,
    seed: int = 0,
    speed: float | None = None,
    repeat: bool = False,
) -> int:
    """Send the scenario at `speed` times real time, by default in two minutes. Gives the count.

    Each entity is reset before its first reading, since a scenario starts in the past.
    """
    speed = speed or monitor.scenario_s / PLAY_S
    sent = 0
    for round_number in count():
        began, first = time.monotonic(), None
        known: set[str] = set()
        batch: list[tuple[str, bytes]] = []

        async def flush(known: set[str] = known, batch: list[tuple[str, bytes]] = batch) -> None:
            new = {entity for entity, _ in batch} - known
            await publisher.reset(monitor.name, sorted(new))
            await publisher.send(monitor.name, batch)
            known |= new
            batch.clear()

        end = time.time() + min(monitor.scenario_s, monitor.scenario_s / speed)
        for row in scenario(monitor, entities, seed + round_number, end):
            first = row["time"] if first is None else first
            wait_s = began + (row["time"] - first) / speed - time.monotonic()
            if wait_s > _TICK_S or len(batch) >= _BATCH:
                await flush()
                await asyncio.sleep(max(0, wait_s))
            batch.append((row["entity"], json.dumps(row).encode()))
            sent += 1
        await flush()
        if not repeat:
            break
        await asyncio.sleep(_PAUSE_S)
    return sent
