"""Print each core temperature with its 95% interval, until Ctrl-C."""

import asyncio
import json
import os
from contextlib import suppress

from aiokafka import AIOKafkaConsumer

BROKERS = os.environ.get("KALMON_BROKERS", "127.0.0.1:9092")
PREFIX = os.environ.get("KALMON_TOPIC_PREFIX", "kalmon")


async def main() -> None:
    async with AIOKafkaConsumer(
        f"{PREFIX}.thermal.estimates",
        bootstrap_servers=BROKERS,
        group_id="my-subscriber",
        auto_offset_reset="earliest",
        # By default aiokafka also gives the output of a worker's failed attempts.
        isolation_level="read_committed",
    ) as consumer:
        async for record in consumer:
            estimate = json.loads(record.value)
            core, margin = estimate["core_temp_c"], 1.96 * estimate["core_temp_c_sd"]
            print(f"{estimate['entity']} {core:.2f} ± {margin:.2f} °C", flush=True)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
