"""The record on the alerts topic."""

import hashlib
import math
import re
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field, field_validator

from kalmon.monitors import Rule

SILENCE_RULE = "Silent"
PLACEHOLDER = re.compile(r"\{(\w+)\}")
SUMMARY_WORDS = ("entity", "field", "value", "limit")


class Alert(BaseModel):
    """An alert fires once and resolves once, both times under the same `id`."""

    id: str
    monitor: str
    entity: str
    rule: str
    severity: Literal["info", "warning", "critical"]
    status: Literal["firing", "resolved"]
    time: datetime = Field(description="When the status changed")
    since: datetime = Field(description="When the alert fired")
    value: float | None = Field(description="The rule's field; for silence, the seconds passed")
    summary: str

    @field_validator("time", "since")
    @classmethod
    def _utc_by_default(cls, time: datetime) -> datetime:
        """A time with no zone could not be compared with the others."""
        return time if time.tzinfo else time.replace(tzinfo=UTC)


def make_alert(
    monitor: str,
    entity: str,
    rule: Rule,
    *,
    firing: bool,
    time: float,
    since: float,
    value: float,
    cause: str = "",
) -> Alert:
    """`cause` says why an alert resolves when no reading resolved it."""
    words = {
        "entity": entity,
        "field": rule.field,
        "value": f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}",
        "limit": f"{rule.limit:g}",
    }
    # One pass, and not str.format: neither a summary nor an entity's name is ever interpreted.
    summary = PLACEHOLDER.sub(lambda match: words.get(match[1], match[0]), rule.summary)
    if not firing:
        summary = f"{entity}: {rule.name} has ended, " + (
            cause or f"with {rule.field} at {words['value']}"
        )
    return Alert(
        id=hashlib.sha256(repr((monitor, entity, rule.name, since)).encode()).hexdigest()[:20],
        monitor=monitor,
        entity=entity,
        rule=rule.name,
        severity=rule.severity,
        status="firing" if firing else "resolved",
        time=datetime.fromtimestamp(time, UTC),
        since=datetime.fromtimestamp(since, UTC),
        value=value if math.isfinite(value) else None,
        summary=summary,
    )


# Silence is judged by the clock, outside the rules' state machine; this lends it their wording.
SILENCE = Rule(
    name=SILENCE_RULE,
    field="silence_s",
    above=0,
    summary="{entity} has sent no measurement for {value} s",
)
