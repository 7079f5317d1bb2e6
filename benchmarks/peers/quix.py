"""Quix Streams with FilterPy and its own state store, exactly once."""

import os

from quixstreams import Application

from benchmarks.peers.heat import step

prefix = os.environ["KALMON_TOPIC_PREFIX"]
app = Application(
    broker_address=os.environ["KALMON_BROKERS"],
    consumer_group=f"{prefix}.quix",
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    state_dir=f"state-{prefix}",
    loglevel="WARNING",
)


def estimate(reading, state):
    new, result = step(state.get("filter"), reading)
    state.set("filter", new)
    return result


frame = app.dataframe(app.topic(f"{prefix}.thermal.readings"))
frame.apply(estimate, stateful=True).to_topic(app.topic(f"{prefix}.thermal.estimates"))
app.run()
