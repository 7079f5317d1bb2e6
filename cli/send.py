"""`kalmon send`: put files' readings on their topic."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from kalmon.cli.common import Brokers, Config, MonitorName, load_settings
from kalmon.cli.file_flags import Files, Model, reads_files, reporting

if TYPE_CHECKING:
    from kalmon.connectors.files import FileOptions
    from kalmon.connectors.files.recording import Recording
    from kalmon.stream.settings import Settings

_TICK_S = 0.02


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
        notes.summarise()
        notes.say(f"Sent {count:,} readings to {settings.readings_topic(name)}.")


async def _publish(settings: "Settings", recording: "Recording", speed: float) -> int:
    import asyncio

    from kalmon.stream.decoding import Decoder
    from kalmon.stream.publisher import Publisher

    monitor, count = recording.monitor, 0
    decoder = Decoder(monitor, settings.max_future_s)
    origin: tuple[float, float] | None = None
    async with Publisher(settings, [monitor]) as publisher:
        for batch in recording.usable_batches("Sending", decoder, by_time=speed > 0):
            due: list[tuple[str, bytes]] = []
            for row, record in batch:
                first_s, began = origin = origin or (row["time"], time.monotonic())
                send_at = began + (row["time"] - first_s) / speed if speed > 0 else began
                if send_at > time.monotonic() + _TICK_S:
                    await publisher.send(monitor.name, due)
                    due = []
                    share = (row["time"] - first_s) / max(recording.last_time - first_s, 1e-9)
                    recording.notes.progress("Replaying", share)
                    await asyncio.sleep(send_at - time.monotonic())
                due.append((row["entity"], record))
            await publisher.send(monitor.name, due)
            count += len(batch)
    if not count:
        raise recording.nothing_usable()
    return count
