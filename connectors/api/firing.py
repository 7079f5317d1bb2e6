"""The alerts that have fired and not resolved."""

import math
from collections import OrderedDict, defaultdict
from datetime import datetime
from typing import Annotated, Literal, NamedTuple

import msgspec

from kalmon.alerts.record import SILENCE_RULE

MAX_FIRING = 250_000
_MAX_UNPAIRED = 50_000
_MAX_UNENDED = 8
_LEVELS = {"info": 1, "warning": 2, "critical": 3}


class Head(msgspec.Struct, gc=False):
    id: str
    monitor: str
    entity: str
    rule: str
    severity: Literal["info", "warning", "critical"]
    status: Literal["firing", "resolved"]
    time: Annotated[datetime, msgspec.Meta(tz=True)]


class Fired(NamedTuple):
    level: int
    sent_at: float
    id: str
    rule: str
    severity: str
    json: bytes
    unended: tuple[str, ...]
    """The ids of earlier alerts that got no end."""


_decode = msgspec.json.Decoder(Head).decode


class Firing:
    def __init__(self, limit: int = MAX_FIRING) -> None:
        self._limit = limit
        self._alerts: defaultdict[str, dict[str, dict[str, Fired]]] = defaultdict(dict)
        # Once the topic has gained partitions, an end can be read before its beginning.
        self._unpaired: OrderedDict[str, float] = OrderedDict()
        self.count = 0
        self.complete = True
        """False once a firing alert may have been missed."""

    def add(self, value: bytes, sent_at: float) -> Head:
        """Take an alert record. Raises ValueError if it is none."""
        head = _decode(value)
        entities = self._alerts[head.monitor]
        known = entities.get(head.entity, {}).get(head.rule)
        if head.status == "firing":
            ended = self._unpaired.pop(head.id, -1) >= sent_at
            if ended or (known and known.sent_at > sent_at):
                return head
            if not known and self.count >= self._limit:
                self.complete = False
                return head
            # A rule fires once at a time for an entity, so this replaces one whose end was lost.
            unended = known.unended if known else ()
            if known and known.id != head.id:
                unended = (*unended, known.id)[-_MAX_UNENDED:]
            level = _LEVELS[head.severity]
            fired = Fired(level, sent_at, head.id, head.rule, head.severity, value, unended)
            entities.setdefault(head.entity, {})[head.rule] = fired
            self.count += not known
            return head
        paired = known and known.id == head.id
        if known and (paired or self._supersedes(head, sent_at, known)):
            del entities[head.entity][head.rule]
            if not entities[head.entity]:
                del entities[head.entity]
            self.count -= 1
            # These end too. An end of their own, from a later reset, must not end another.
            for name in known.unended if paired else (*known.unended, known.id):
                self._note_unpaired(name, -math.inf)  # No beginning waits for it.
        if not paired:
            self._note_unpaired(head.id, sent_at)
        return head

    def _supersedes(self, end: Head, sent_at: float, known: Fired) -> bool:
        """State that was rebuilt under another model may know the same alert by another id."""
        later = known.sent_at <= sent_at and _decode(known.json).time < end.time
        return later and end.id not in self._unpaired

    def _note_unpaired(self, name: str, sent_at: float) -> None:
        self._unpaired[name] = sent_at
        if len(self._unpaired) > _MAX_UNPAIRED:
            self._unpaired.popitem(last=False)

    def of(self, monitor: str, entity: str | None = None) -> list[Fired]:
        entities = self._alerts[monitor]
        chosen = entities.values() if entity is None else [entities.get(entity, {})]
        return [fired for rules in chosen for fired in rules.values()]

    def urgency(self, monitor: str) -> dict[str, int]:
        """By entity, the level of its gravest alert. Silence says nothing about risk."""
        return {
            entity: max(fired.level * (rule != SILENCE_RULE) for rule, fired in rules.items())
            for entity, rules in self._alerts[monitor].items()
        }
