"""What the Faust services share: a safe app, health pages, and a clean stop."""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine
from typing import Any

import faust
from faust.web.drivers.aiohttp import Web
from prometheus_client import (
    CollectorRegistry,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)

from kalmon.monitors import KalmonError
from kalmon.stream.settings import Settings

Complaints = Callable[[], list[str]]


class _Web(Web):  # type: ignore[misc]
    def _enabled_blueprints(self) -> list[Any]:
        """Faust's own pages would show tables and routes to anyone who asks."""
        return []


class _Boot(faust.App.BootStrategy):  # type: ignore[misc]
    # Faust acknowledges what an agent failed on and hides delivery errors: aiokafka does the I/O.
    enable_kafka = False


class Service(faust.App):  # type: ignore[misc]
    """A Faust app that serves /metrics, /healthz and /readyz, and writes nothing to disk.

    Each of the two checks passes while its function gives no complaint.
    """

    BootStrategy = _Boot

    def __init__(
        self, name: str, settings: Settings, unhealthy: Complaints, not_ready: Complaints
    ) -> None:
        super().__init__(
            f"kalmon-{name}",
            web_bind=settings.http_host,
            web_host=settings.http_host,
            web_port=settings.http_port,
            stream_buffer_maxsize=1,
            loop=asyncio.get_running_loop(),
        )
        self.web = _Web(self)
        # Faust names these loggers after this module, and narrates every start and stop to them.
        logging.getLogger(__name__).setLevel(logging.WARNING)
        self.address = f"{settings.http_host}:{settings.http_port}"
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        ready = Gauge("kalmon_ready", "Whether /readyz passes", ["service"], registry=self.registry)
        ready.labels(name).set_function(lambda: not not_ready())

        async def metrics(view: Any, request: Any) -> Any:
            body = await asyncio.to_thread(generate_latest, self.registry)
            response = view.bytes(body, headers={"Content-Type": _TEXT_FORMAT})
            response.enable_compression()
            return response

        self.page("/metrics")(metrics)
        for path, complaints in (("/healthz", unhealthy), ("/readyz", not_ready)):
            self.page(path, name=path)(_check(complaints))

    def _create_directories(self) -> None:
        """There are no Faust tables to keep."""

    async def _wait_for_table_recovery_completed(self) -> bool:
        return False

    async def serve(self, *jobs: Coroutine[Any, Any, None]) -> None:
        """Run the app and the jobs until SIGTERM or SIGINT. The jobs are cancelled first."""
        stopping, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
        try:
            await self.start()
        except OSError as error:
            for job in jobs:
                job.close()
            await self.stop()
            raise KalmonError(
                f"Cannot listen on {self.address} ({error.strerror}). Set KALMON_HTTP_PORT."
            ) from None
        self.flow_control.resume()
        tasks = [asyncio.create_task(job) for job in (*jobs, stopping.wait())]
        done, running = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
        await self.stop()
        for task in done:
            task.result()


_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


def _check(complaints: Complaints) -> Any:
    async def check(view: Any, request: Any) -> Any:
        found = complaints()
        return view.text("\n".join(found or ["ok"]) + "\n", status=503 if found else 200)

    return check
