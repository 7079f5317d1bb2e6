"""Server-sent events. A slow client loses events and is told so; it holds up nobody."""

import asyncio
import json
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["estimate", "alert"]

# Estimates give way first, so a flood of them leaves room for alerts.
_BACKLOG_BYTES = {"estimate": 2 << 20, "alert": 3 << 20}
_HEARTBEAT_S = 15


@dataclass(eq=False)
class Listener:
    """None stands for any."""

    kind: Kind | None = None
    monitor: str | None = None
    entity: str | None = None
    backlog: bytearray = field(default_factory=bytearray)
    dropped: Counter[str] = field(default_factory=Counter)
    woken: asyncio.Event = field(default_factory=asyncio.Event)


class Events:
    def __init__(self) -> None:
        self.listeners: set[Listener] = set()
        self.dropped = 0
        self._closed = False

    def publish(self, kind: Kind, monitor: str, entity: str, value: bytes) -> None:
        event = b""
        for listener in self.listeners:
            if (
                listener.entity in (None, entity)
                and listener.monitor in (None, monitor)
                and listener.kind in (None, kind)
            ):
                if len(listener.backlog) < _BACKLOG_BYTES[kind]:
                    event = event or _event(kind, monitor, value)
                    listener.backlog += event
                else:
                    listener.dropped[f"{kind}s"] += 1
                    self.dropped += 1
                listener.woken.set()

    def skip(self, kind: Kind, monitor: str | None, count: int) -> None:
        """Tell those who may have wanted them that so many records were never read."""
        for listener in self.listeners:
            if listener.kind in (None, kind) and (
                monitor is None or listener.monitor in (None, monitor)
            ):
                listener.dropped[f"{kind}s"] += count
                listener.woken.set()

    async def stream(self, listener: Listener) -> AsyncIterator[bytes]:
        """What is published while the listener is among `listeners`."""
        yield b"retry: 2000\n\n"
        while not self._closed:
            with suppress(TimeoutError):
                async with asyncio.timeout(_HEARTBEAT_S):
                    await listener.woken.wait()
            listener.woken.clear()
            chunk, listener.backlog = bytes(listener.backlog), bytearray()
            if listener.dropped:
                counts = {name: listener.dropped.pop(name, 0) for name in ("estimates", "alerts")}
                chunk += f"event: dropped\ndata: {json.dumps(counts)}\n\n".encode()
            yield chunk or b": still here\n\n"

    def close(self) -> None:
        self._closed = True
        for listener in self.listeners:
            listener.woken.set()


def _event(kind: Kind, monitor: str, value: bytes) -> bytes:
    # In JSON a line break is only ever spacing, but here it would end the event.
    line = value.translate(None, b"\r\n")
    if kind == "estimate":
        line = b'{"monitor":%b,"estimate":%b}' % (json.dumps(monitor).encode(), line)
    return b"event: %b\ndata: %b\n\n" % (kind.encode(), line)
