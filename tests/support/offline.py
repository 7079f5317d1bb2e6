"""The pipeline with no servers, as the reference for what workers publish."""

import json
from collections import defaultdict

from kalmon.stream import Pipeline, Records

START = 1.7e9


def encode(readings):
    return [r if r is None or isinstance(r, bytes) else json.dumps(r).encode() for r in readings]


def process(pipeline, readings, cuts=(), **columns):
    """(estimates, alerts, dead letters) as dicts, with batches cut at those positions."""
    values, estimates, alerts, letters = encode(readings), [], [], []
    edges = sorted({0, *cuts, len(values)})
    columns = {"timestamps_ms": [int(2e12)] * len(values), "offsets": range(len(values))} | columns
    commands = columns.pop("commands", ())
    for start, end in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        own = {name: column[start:end] for name, column in columns.items()}
        places = [place - start for place in commands if start <= place < end]
        output = pipeline.process(Records(values[start:end], commands=places, **own))
        estimates += map(json.loads, output.estimates)
        alerts += [alert.model_dump(mode="json") for alert in output.alerts]
        letters += [letter.model_dump(mode="json") for letter in output.dead_letters]
    return estimates, alerts, letters


def expected(monitor, readings):
    return process(Pipeline(monitor), readings)


def by_entity(messages):
    grouped = defaultdict(list)
    for message in messages:
        grouped[message["entity"]].append(message)
    return dict(grouped)
