"""JSON Lines, or one JSON array of objects."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import msgspec

from kalmon.connectors.files.notes import Notes
from kalmon.connectors.files.source import Source
from kalmon.connectors.files.table import Column, Line, Table
from kalmon.monitors import KalmonError

MAX_KEYS = 2000
_MAX_DOCUMENT_CHARACTERS = 256 << 20
_BRACKETS = ("", "[", "]")


def looks_like_json(source: Source) -> bool:
    for line in source.lines():
        text = line.strip()
        if text and not text.startswith(("//", "#", "```")):
            return text == "[" or text.removeprefix("[").lstrip().startswith("{")
    return False


def read_json(source: Source, notes: Notes) -> Table:
    objects: Callable[[], Iterator[tuple[int, Any]]] = partial(_by_line, source)
    first = next((value for _, value in objects()), None)
    if not isinstance(first, dict) and (items := _whole(source)) is not None:
        objects = partial(enumerate, items, 1)
    # A channel may first appear on the last line.
    keys: dict[str, Any] = {}
    for line, value in objects():
        if not isinstance(value, dict):
            notes.skipped(source.name, line, "it is not a JSON object")
        elif not value.keys() <= keys.keys():
            keys |= dict.fromkeys(value)
            if len(keys) > MAX_KEYS:
                raise KalmonError(
                    f"{source.name} line {line}: over {MAX_KEYS} different keys. "
                    "Write one flat object a reading."
                )

    def rows() -> Iterator[Line]:
        for line, value in objects():
            if isinstance(value, dict):
                yield line, list(map(value.get, keys))

    return Table(source.name, [Column(key) for key in keys], rows)


def _by_line(source: Source) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(source.lines(), 1):
        text = line.strip().removesuffix(",")
        if text not in _BRACKETS and not text.startswith(("//", "#", "```")):
            yield number, decode_json(text)


def _whole(source: Source) -> list[Any] | None:
    lines, size = [], 0
    for line in source.lines():
        lines.append(line)
        if (size := size + len(line)) > _MAX_DOCUMENT_CHARACTERS:
            return None
    value = decode_json("".join(lines))
    return [value] if isinstance(value, dict) else value if isinstance(value, list) else None


def decode_json(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except (ValueError, RecursionError):
        pass
    try:
        # Python writes NaN, which strict JSON lacks. Encoding refuses half a surrogate pair.
        return msgspec.json.decode(msgspec.json.encode(json.loads(text)))
    except (ValueError, RecursionError):
        return None
