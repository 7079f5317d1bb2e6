"""An ordinary Faust agent with FilterPy, and a Redis read and write for each message."""

import json
import os

import faust
from redis.asyncio import Redis

from benchmarks.peers.heat import step

prefix = os.environ["KALMON_TOPIC_PREFIX"]
app = faust.App(
    f"{prefix}.faust", broker=f"kafka://{os.environ['KALMON_BROKERS']}", web_bind="127.0.0.1"
)
readings = app.topic(f"{prefix}.thermal.readings", key_serializer="raw")
estimates = app.topic(f"{prefix}.thermal.estimates", key_serializer="raw")


@app.agent(readings)
async def estimate(stream):
    redis = Redis.from_url(os.environ["KALMON_REDIS_URL"])
    async for key, reading in stream.items():
        name = f"{prefix}:{reading['entity']}"
        stored = await redis.get(name)
        state, result = step(stored and json.loads(stored), reading)
        await redis.set(name, json.dumps(state))
        await estimates.send(key=key, value=result)


if __name__ == "__main__":
    app.main()
