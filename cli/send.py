"""`kalmon send`: put files' readings on their topic."""

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from kalmon.cli.common import Brokers, Config, MonitorName, load_settings
from kalmon.cli.file_flags import Files, Model, reads_files, reporting

if TYPE_CHECKING:
    from kalmon.connectors.files import FileOptions
    from kalmon.connectors.files.recording import Recording
    from kalmon.stream.settings import Settings

_TICK_S = 0.02
_MOST_AT_ONCE = 200


@reads_files
def send(
    name: MonitorName,
    files: Files,
    options: "FileOptions",
    speed: Annotated[
        float,
        typer.Option(metavar="X", min=0, help="X times as fast as recorded; 0 for no waiting"),
    ] = 0,
    model: Model = None,
    brokers: Brokers = None,
    config: Config = None,
) -> None:
    """Send files' readings to Kafka, with the times that they have in the files."""
    import asyncio

    from kalmon.connectors.files import read_files

    settings = load_settings(config, brokers=brokers)
    monitor = settings.monitor(name, model)
    with reporting() as notes, read_files(monitor, files, options, notes) as recording:
        count = asyncio.run(_publish(settings, recording, speed))
        notes.say(f"Sent {count:,} readings to {settings.readings_topic(name)}.")


async def _publish(settings: "Settings", recording: "Recording", speed: float) -> int:
    import asyncio

    from kalmon.monitors import KalmonError
    from kalmon.stream.publisher import Publisher

    count, began = 0, None
    async with Publisher(settings, [recording.monitor]) as publisher:
        for due_s, records in _paced(recording, speed) if speed > 0 else _at_once(recording):
            began = began or time.monotonic()
            await asyncio.sleep(began + due_s - time.monotonic())
            await publisher.send(recording.monitor.name, records)
            count += len(records)
    if not count:
        raise KalmonError(f"There is no reading to send. {recording.columns_found}")
    return count


Batches = Iterator[tuple[float, list[tuple[str, bytes]]]]
"""Entities and their records, after the seconds from the start at which they are due."""


def _at_once(recording: "Recording") -> Batches:
    for rows, records in recording.batches("Sending"):
        yield 0, [(row["entity"], record) for row, record in zip(rows, records, strict=True)]


def _paced(recording: "Recording", speed: float) -> Batches:
    from kalmon.connectors.files.recording import to_record

    batch: list[tuple[str, bytes]] = []
    first, due_s = None, 0.0
    for row in recording.readings("Sending", by_time=True):
        first = row["time"] if first is None else first
        row_due_s = (row["time"] - first) / speed
        if batch and (row_due_s > due_s + _TICK_S or len(batch) >= _MOST_AT_ONCE):
            yield due_s, batch
            batch, due_s = [], row_due_s
        batch.append((row["entity"], to_record(row)))
    if batch:
        yield due_s, batch
