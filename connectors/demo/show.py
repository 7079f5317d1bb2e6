"""Start the demo, keep its board up to date, and take it down."""

import asyncio
import os
import signal
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress
from pathlib import Path

from rich.console import Console
from rich.live import Live

from kalmon.connectors.demo.board import Board
from kalmon.connectors.demo.processes import HOST, Children, free_port, listening
from kalmon.connectors.simulator import play
from kalmon.monitors import Monitor
from kalmon.stream.publisher import Publisher
from kalmon.stream.settings import ApiSettings, Settings
from kalmon.stream.subscriber import read_topics

_ENTITIES = 6
_PLAIN_INTERVAL_S = 10


async def run_demo(monitors: Sequence[Monitor], seconds: float | None) -> None:
    """Until interrupted, or for `seconds` from the first estimate."""
    showing, loop = asyncio.current_task(), asyncio.get_running_loop()
    assert showing
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        loop.add_signal_handler(number, showing.cancel)
    with tempfile.TemporaryDirectory(prefix="kalmon-demo-") as folder:
        children = Children(Path(folder))
        try:
            with suppress(asyncio.CancelledError):
                await _show(children, monitors, seconds)
        finally:
            children.stop()


async def _show(children: Children, monitors: Sequence[Monitor], seconds: float | None) -> None:
    console = Console()

    async def wait_for(condition: Callable[[], bool]) -> None:
        while not condition():
            children.check()
            await asyncio.sleep(0.05)

    kafka_port, redis_port = free_port(), free_port()
    default_port = Settings.model_fields["http_port"].default
    http_port = os.environ.get("KALMON_HTTP_PORT") or str(free_port(default_port))
    api_port = os.environ.get("KALMON_API__PORT") or str(free_port(ApiSettings().port))
    env = {
        "KALMON_BROKERS": f"{HOST}:{kafka_port}",
        "KALMON_REDIS_URL": f"redis://{HOST}:{redis_port}/0",
        "KALMON_HTTP_PORT": http_port,
        "KALMON_API__PORT": api_port,
        # The demo's broker cannot put offsets in a transaction.
        "KALMON_GUARANTEE": "at-least-once",
    }
    # Built without validation, since that would read the user's own variables.
    settings = Settings.model_construct(brokers=env["KALMON_BROKERS"])
    settings.kafka = settings.kafka.model_copy(update={"partitions": 1})
    addresses = {
        "Live page": f"http://{HOST}:{api_port}/",
        "Metrics": f"http://{HOST}:{http_port}/metrics",
        "Kafka": f"export KALMON_BROKERS={env['KALMON_BROKERS']}",
        "Redis": f"export KALMON_REDIS_URL={env['KALMON_REDIS_URL']}",
    }
    console.print("Starting the servers and services. The first start compiles the filters.")
    children.start_servers(kafka_port, redis_port)
    await wait_for(lambda: listening(kafka_port) and listening(redis_port))
    async with Publisher(settings, monitors) as publisher:
        for service in ("worker", "api"):
            children.start_kalmon([service, *(f"--monitor={m.name}" for m in monitors)], env)
        ports = (http_port, api_port)
        await wait_for(lambda: all(port.isdigit() and listening(int(port)) for port in ports))
        board = Board(monitors, addresses)
        jobs = [play(publisher, m, entities=_ENTITIES, repeat=True) for m in monitors]
        tasks = [asyncio.create_task(job) for job in jobs]
        watching = _watch(console, children, settings, monitors, board, seconds)
        tasks.append(asyncio.create_task(watching))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def _watch(
    console: Console,
    children: Children,
    settings: Settings,
    monitors: Sequence[Monitor],
    board: Board,
    seconds: float | None,
) -> int:
    names = {settings.estimates_topic(monitor.name): monitor.name for monitor in monitors}
    polls = read_topics(settings, [*names, settings.alerts_topic], follow=True)
    began, shown_at = None, float("-inf")
    with Live(board, console=console, auto_refresh=False) as live:
        async with aclosing(polls):
            async for records in polls:
                children.check()
                for record in records:
                    if record.topic in names:
                        board.add_estimate(names[record.topic], record.value)
                    elif (event := board.add_alert(record.value)) and not console.is_terminal:
                        console.print(event)
                now = time.monotonic()
                began = began or (now if board.estimates else None)
                if console.is_terminal and now > shown_at + 0.25:
                    live.refresh()
                    shown_at = now
                elif began and now > shown_at + _PLAIN_INTERVAL_S:
                    console.print(board)
                    shown_at = now
                if began and seconds is not None and now > began + seconds:
                    break
    return board.estimates
