"""The subscribers, on a topic that holds a failed attempt between two committed ones."""

import asyncio
import json
import re
import sys

import pytest
from aiokafka import AIOKafkaProducer

from kalmon.monitors import load_monitor
from kalmon.stream import kafka
from tests.support.needs import ROOT, program
from tests.support.offline import START, expected
from tests.support.servers import Process, wait_for

FOLDER = ROOT / "examples" / "subscribe"


@pytest.fixture
def committed(cluster):
    monitor = load_monitor("thermal")
    rates = {"calm": 70, "aborted": 190, "hot": 190}
    readings = [
        {
            "entity": entity,
            "time": START,
            "heart_rate_bpm": rate,
            "initial_core_temp_c": 37 + rate / 120,
        }
        for entity, rate in rates.items()
    ]
    estimates = expected(monitor, readings)[0]

    async def publish():
        await kafka.create_topics(cluster.settings, [monitor])
        topic, brokers = cluster.settings.estimates_topic("thermal"), cluster.settings.brokers
        async with AIOKafkaProducer(bootstrap_servers=brokers, transactional_id=topic) as producer:
            for estimate in estimates:
                await producer.begin_transaction()
                entity = estimate["entity"]
                await producer.send_and_wait(
                    topic, json.dumps(estimate).encode(), entity.encode(), 0
                )
                await (
                    producer.abort_transaction
                    if entity == "aborted"
                    else producer.commit_transaction
                )()

    asyncio.run(publish())
    return estimates[0], estimates[2]


def printed(cluster, *command):
    """What the command prints up to the last estimate."""
    with Process(command, cluster.folder / "out.log", env=cluster.env) as running:
        try:
            wait_for(lambda: "hot" in running.output(), what="the last estimate")
        finally:
            print(running.output())
        running.stop()
        return running.output().splitlines()


def test_aiokafka(cluster, committed):
    lines = printed(cluster, sys.executable, FOLDER / "with_aiokafka.py")
    assert [line for line in lines if "°C" in line] == [
        f"{e['entity']} {e['core_temp_c']:.2f} ± {1.96 * e['core_temp_c_sd']:.2f} °C"
        for e in committed
    ]


def test_faust(cluster, committed):
    lines = printed(cluster, sys.executable, FOLDER / "with_faust.py", "worker", "--without-web")
    forecast = committed[1]["core_temp_forecast_c"]
    assert re.findall(r"\w+ is heading.*°C", "\n".join(lines)) == [
        f"hot is heading for {forecast:.1f} °C"
    ]


def test_kcat(cluster, committed):
    program("kcat")
    lines = printed(cluster, FOLDER / "with_kcat.sh")
    assert tuple(map(json.loads, lines)) == committed
