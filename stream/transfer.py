"""Export and import of a monitor's state.

The file is JSON Lines: a header, one line for each entity, and a last line that counts them.
"""

from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from kalmon.monitors import KalmonError, Monitor
from kalmon.monitors.errors import explain
from kalmon.stream import kafka
from kalmon.stream.homes import count_homes
from kalmon.stream.settings import Settings
from kalmon.stream.store import CHUNK_BYTES, Fenced, Mark, PartitionStore, connect_redis


class _Header(BaseModel):
    format: Literal["kalmon-state"]
    version: Literal[1]
    monitor: str
    topic: str
    marks: list[Mark | None]
    """By partition."""


class _Entity(BaseModel):
    entity: str
    state_base64: str


class _End(BaseModel):
    entities: int


async def export_state(settings: Settings, monitor: Monitor, path: Path) -> int:
    """Gives the number of entities."""
    async with connect_redis(settings) as redis:
        homes = await count_homes(settings, redis, monitor.name)
        copies = [
            await PartitionStore(redis, settings, monitor.name, partition).copy()
            for partition in range(homes)
        ]
    header = _Header(
        format="kalmon-state",
        version=1,
        monitor=monitor.name,
        topic=settings.readings_topic(monitor.name),
        marks=[mark for mark, _ in copies],
    )
    end = _End(entities=sum(len(entities) for _, entities in copies))
    try:
        with path.open("w", encoding="utf-8") as file:
            print(header.model_dump_json(), file=file)
            for _, entities in copies:
                for name, data in sorted(entities.items()):
                    line = _Entity(entity=name, state_base64=b64encode(data).decode())
                    print(line.model_dump_json(), file=file)
            print(end.model_dump_json(), file=file)
    except OSError as error:
        raise KalmonError(f"{path}: {error.strerror}. Choose another place.") from None
    return end.entities


async def import_state(settings: Settings, monitor: Monitor, path: Path, *, replace: bool) -> int:
    """On the same topic, workers replay from where the export stood. On another they do not."""
    header, entities = read_export(path)
    if header.monitor != monitor.name:
        raise KalmonError(f"{path} holds {header.monitor}'s state. Import it for that monitor.")
    await kafka.create_topics(settings, [monitor])
    async with connect_redis(settings) as redis:
        homes = await count_homes(settings, redis, monitor.name)
        marks = header.marks
        if (header.topic, len(marks)) != (settings.readings_topic(monitor.name), homes):
            marks = [_without_offset(path, marks)] * homes
        stores = [PartitionStore(redis, settings, monitor.name, n) for n in range(homes)]
        if not replace and any([await redis.exists(store.entities_key) for store in stores]):
            raise KalmonError(
                f"Redis already holds {monitor.name} entities. Pass --replace to overwrite them."
            )
        shares: list[dict[str, bytes]] = [{} for _ in stores]
        for name, data in entities.items():
            shares[kafka.home_partition(name, homes)][name] = data
        for store, mark, share in zip(stores, marks, shares, strict=True):
            start = Mark(offset=0, timestamp_ms=0, rules=settings.rules_for(monitor))
            try:
                await store.claim()
                if not await store.replace(mark or start, _pieces(share)):
                    raise Fenced
            except Fenced:
                raise KalmonError(
                    f"{store.tag} changed during the import. Stop the workers and import again."
                ) from None
    return len(entities)


def read_export(path: Path) -> tuple[_Header, dict[str, bytes]]:
    entities: dict[str, bytes] = {}
    number, remedy = 1, "Make the file again with `kalmon state export`."
    try:
        with path.open(encoding="utf-8-sig") as file:
            header = _Header.model_validate_json(file.readline())
            for line in file:
                number += 1
                if line.startswith('{"entities"'):
                    if _End.model_validate_json(line).entities == len(entities):
                        return header, entities
                    break
                entity = _Entity.model_validate_json(line)
                entities[entity.entity] = b64decode(entity.state_base64, validate=True)
    except OSError as error:
        raise KalmonError(f"{path}: {error.strerror}. {remedy}") from None
    except ValueError as error:
        cause = explain(error) if isinstance(error, ValidationError) else error
        raise KalmonError(f"{path} line {number}: {cause}. {remedy}") from None
    raise KalmonError(f"{path} is incomplete. {remedy}")


def _without_offset(path: Path, marks: Sequence[Mark | None]) -> Mark | None:
    known = [mark for mark in marks if mark]
    if any(mark.rules != known[0].rules for mark in known):
        raise KalmonError(f"{path} was made while the rules were changing. Export it again.")
    latest = max(known, key=lambda mark: mark.timestamp_ms, default=None)
    return latest and latest.model_copy(update={"offset": None})


def _pieces(entities: Mapping[str, bytes]) -> Iterator[tuple[list[str], bytes]]:
    by_length = defaultdict(list)
    for name, data in entities.items():
        by_length[len(data)].append(name)
    for length, names in by_length.items():
        step = max(1, CHUNK_BYTES // max(1, length))
        for i in range(0, len(names), step):
            yield names[i : i + step], b"".join(entities[name] for name in names[i : i + step])
