"""aiokafka copying records from topic to topic in batches: the floor for any Python worker."""

import asyncio
import gc
import os

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer


async def copy(prefix, brokers):
    consumer = AIOKafkaConsumer(
        f"{prefix}.thermal.readings",
        bootstrap_servers=brokers,
        group_id=f"{prefix}.copy",
        auto_offset_reset="earliest",
    )
    producer = AIOKafkaProducer(bootstrap_servers=brokers, max_batch_size=512 << 10)
    topic = f"{prefix}.thermal.estimates"
    async with consumer, producer:
        while True:
            for source, records in (await consumer.getmany(timeout_ms=1000)).items():
                batch = producer.create_batch()
                for r in records:
                    while batch.append(timestamp=r.timestamp, key=r.key, value=r.value) is None:
                        await producer.send_batch(batch, topic, partition=source.partition)
                        batch = producer.create_batch()
                await producer.send_batch(batch, topic, partition=source.partition)


# The collector gets the same setting as in Kalmon's worker.
gc.set_threshold(100_000)
asyncio.run(copy(os.environ["KALMON_TOPIC_PREFIX"], os.environ["KALMON_BROKERS"]))
