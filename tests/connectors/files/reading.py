"""Read text as a file, and keep what was said about it."""

from dataclasses import dataclass
from datetime import datetime
from functools import cache
from pathlib import Path

from kalmon.connectors.files import FileOptions, Notes, read_files
from kalmon.monitors import load_monitor

monitor_named = cache(load_monitor)


@dataclass
class Read:
    rows: list
    said: str

    def __getitem__(self, name):
        return [row.get(name) for row in self.rows]


def read(monitor, *paths, **options):
    said = []
    monitor = monitor_named(monitor) if isinstance(monitor, str) else monitor
    with read_files(monitor, paths, FileOptions(**options), Notes(said.append)) as recording:
        rows = [{k: v for k, v in r.items() if k[0] != "@"} for r in recording.readings()]
    return Read(rows, "\n".join(said))


def read_text(content, monitor="thermal", name="shift.csv", **options):
    """The working directory is a temporary one."""
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(monitor, Path(name), **options)


def unix(text):
    return datetime.fromisoformat(text).timestamp()
