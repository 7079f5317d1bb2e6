"""The rules' state machine, run on event time over a batch of estimates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from kalmon.alerts.record import Alert, make_alert
from kalmon.filters.jit import kernel
from kalmon.monitors import Estimates, Quality, Rule
from kalmon.monitors.batch import Flags, Floats, Ints, Objects

# An entity's state is (rules, RULE_STATE_SIZE), and all NaN at first.
FIRED_AT, CHANGING_SINCE, LAST_VALUE = range(3)
RULE_STATE_SIZE = 3

_SIGN, _LIMIT, _USES_PROBABILITY, _FIRE_LEVEL, _RESOLVE_LEVEL, _FOR, _RESOLVE_FOR = range(7)
_MARGIN = 7
# With no `resolve_at`, a value resolves one standard deviation back, or this share of its limit
# if that is less: a wide margin might never be crossed.
_LARGEST_MARGIN = 0.1


@dataclass(frozen=True)
class Observed:
    """Whose and when each estimate is, and whether the rules see it."""

    entity: Objects
    slot: Ints
    time: Floats
    in_order: Flags
    measured: Flags
    """False where the reading held no measurement: a dead sensor may not resolve an alert."""


class RuleEngine:
    def __init__(self, monitor: str, rules: Sequence[Rule]) -> None:
        self.monitor = monitor
        self.rules = tuple(rules)
        self._variants = [[rule, *map(rule.for_entity, rule.overrides)] for rule in rules]
        self._levels = [np.array([_levels(r) for r in variants]) for variants in self._variants]
        self._variant_of: list[Mapping[str, int]] = [
            {entity: number for number, entity in enumerate(rule.overrides, 1)} for rule in rules
        ]

    def run(self, state: Floats, seen: Observed, estimates: Estimates) -> list[tuple[int, Alert]]:
        """Advance `state`. Gives each alert after the reading that caused it."""
        count, rows = len(estimates), estimates.rows
        restarted = estimates.quality == Quality.RESET
        trusted = seen.measured & (estimates.quality != Quality.DEGRADED)
        events = np.empty((count, 4))
        alerts = []
        for number, rule in enumerate(self.rules):
            if rule.field not in estimates.columns:
                continue
            value = np.ascontiguousarray(estimates[rule.field], dtype=np.float64)
            spread = estimates.columns.get(f"{rule.field}_sd")
            sd = np.ascontiguousarray(
                np.full(count, np.nan) if spread is None else spread, np.float64
            )
            variant = np.zeros(count, dtype=np.int64)
            if rule.overrides:
                variant[:] = list(map(self._variant_of[number].get, seen.entity, repeat(0)))
            may_resolve = seen.measured if rule.resolve_while_degraded else trusted
            found = _advance(
                state, number, self._levels[number], variant, rows, seen.slot, seen.time,
                seen.in_order, may_resolve, restarted, value, sd, events,
            )  # fmt: skip
            for position, firing, since, worst in events[:found].tolist():
                i = int(position)
                alert = make_alert(
                    self.monitor,
                    seen.entity[i],
                    self._variants[number][variant[i]] or rule,
                    firing=bool(firing),
                    time=float(seen.time[i]),
                    since=since,
                    value=worst,
                )
                alerts.append((int(rows[i]), alert))
        return alerts

    def resolve(
        self, entity: str, state: Floats, numbers: Sequence[int], time: float, cause: str
    ) -> Iterator[Alert]:
        """End whichever of those rules fire for one entity, and forget their state."""
        for number in numbers:
            since, _, value = state[number].tolist()
            state[number] = np.nan
            if not math.isnan(since):
                yield make_alert(
                    self.monitor,
                    entity,
                    self.rules[number],
                    firing=False,
                    time=max(time, since),
                    since=since,
                    value=value,
                    cause=cause,
                )


def _levels(rule: Rule | None) -> list[float]:
    """The rule as levels of one score that rises with danger."""
    if rule is None:
        return [1, 0, 0, math.inf, math.inf, 0, 0, 0]
    sign = 1.0 if rule.above is not None else -1.0
    margin = 0.0
    if rule.probability is not None:
        fire = math.nextafter(rule.probability, 0)
        resolve = min(rule.resolve_at or rule.probability / 2, fire)
    elif rule.resolve_at is None:
        fire = resolve = sign * rule.limit
        margin = _LARGEST_MARGIN * abs(rule.limit)
    else:
        fire, resolve = sign * rule.limit, sign * rule.resolve_at
    chance = float(rule.probability is not None)
    return [sign, rule.limit, chance, fire, resolve, rule.for_s, rule.resolve_for_s, margin]


@kernel
def _advance(
    state: Floats,
    rule: int,
    levels: Floats,
    variant: Ints,
    reading: Ints,
    slot: Ints,
    time: Floats,
    in_order: Flags,
    may_resolve: Flags,
    restarted: Flags,
    value: Floats,
    sd: Floats,
    events: Floats,
) -> int:
    found, worst, worst_value, worst_sd = 0, -np.inf, np.nan, np.nan
    for i in range(len(slot)):
        if not in_order[i]:
            continue
        v, s = variant[i], slot[i]
        score = levels[v, _SIGN] * value[i]
        if levels[v, _USES_PROBABILITY]:
            excess = score - levels[v, _SIGN] * levels[v, _LIMIT]
            score = 0.5 * math.erfc(-excess / (sd[i] * math.sqrt(2.0)))
        if score > worst:
            worst, worst_value, worst_sd = score, value[i], sd[i]
        if restarted[i]:
            state[s, rule, CHANGING_SINCE] = np.nan
        if worst == -np.inf or (i + 1 < len(slot) and reading[i + 1] == reading[i]):
            continue
        state[s, rule, LAST_VALUE] = worst_value
        firing = not math.isnan(state[s, rule, FIRED_AT])
        margin = worst_sd if worst_sd < levels[v, _MARGIN] else levels[v, _MARGIN]
        calm = worst <= levels[v, _RESOLVE_LEVEL] - margin
        changing = calm if firing else worst > levels[v, _FIRE_LEVEL]
        worst = -np.inf
        if not changing:
            state[s, rule, CHANGING_SINCE] = np.nan
            continue
        if firing and not may_resolve[i]:
            continue
        if math.isnan(state[s, rule, CHANGING_SINCE]):
            state[s, rule, CHANGING_SINCE] = time[i]
        # Times are whole microseconds, so half of one absorbs the rounding of their difference.
        held_s = time[i] - state[s, rule, CHANGING_SINCE] + 5e-7
        if held_s >= levels[v, _RESOLVE_FOR if firing else _FOR]:
            events[found, 0] = i
            events[found, 1] = not firing
            events[found, 2] = state[s, rule, FIRED_AT] if firing else time[i]
            events[found, 3] = worst_value
            found += 1
            state[s, rule, FIRED_AT] = np.nan if firing else time[i]
            state[s, rule, CHANGING_SINCE] = np.nan
    return found
