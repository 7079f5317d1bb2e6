"""A Faust agent that names whoever is forecast to overheat.

Start it with `python with_faust.py worker --without-web`.
"""

import os

import faust

BROKERS = os.environ.get("KALMON_BROKERS", "127.0.0.1:9092")
PREFIX = os.environ.get("KALMON_TOPIC_PREFIX", "kalmon")
LIMIT_C = 38.5


class Estimate(faust.Record):
    entity: str
    core_temp_forecast_c: float


app = faust.App(
    "my-agent",
    broker=[f"kafka://{address}" for address in BROKERS.split(",")],
    # Only in this mode does Faust read with read_committed, and so skip a worker's failed attempts.
    processing_guarantee="exactly_once",
    topic_disable_leader=True,
    # Unless it is started with --without-web, Faust would serve its pages on every interface.
    web_bind="127.0.0.1",
)
estimates = app.topic(f"{PREFIX}.thermal.estimates", key_type=bytes, value_type=Estimate)


@app.agent(estimates)
async def call_to_shade(stream):
    async for estimate in stream:
        if (forecast := estimate.core_temp_forecast_c) > LIMIT_C:
            print(f"{estimate.entity} is heading for {forecast:.1f} °C")


if __name__ == "__main__":
    app.main()
