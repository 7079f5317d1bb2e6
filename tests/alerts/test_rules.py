import re

import pytest
from scipy.stats import norm

from kalmon.alerts.rules import rules_for
from kalmon.monitors import KalmonError, Rule
from kalmon.stream import Pipeline
from tests.support.offline import process
from tests.support.tally import Tally, reading


def changes(levels, entity="a", **rule):
    """(second, status) of each alert, with one reading a second."""
    pipeline = Pipeline(Tally(), [Rule(name="r", field="level", **rule)])
    alerts = process(pipeline, [reading(t, level, entity) for t, level in enumerate(levels)])[1]
    return [(int(alert["time"][17:19]) - 20, alert["status"]) for alert in alerts]


def test_a_hovering_value_gives_one_alert():
    levels = [9, 11, 9.5, 11, 9, 10.5, 7.9, 9]
    assert changes(levels, above=10, resolve_at=8) == [(1, "firing"), (6, "resolved")]
    assert len(changes(levels, above=10, resolve_at=10)) == 6


@pytest.mark.parametrize(
    ("rule", "level"),
    [
        ({"above": 100}, 98),
        ({"above": 10}, 9),
        ({"below": 100}, 102),
        ({"above": 100, "probability": 0.4}, 100 + 2 * norm.ppf(0.2)),
    ],
)
def test_a_rule_with_no_resolving_level_has_a_margin_all_the_same(rule, level):
    """Tally's standard deviation is 2."""
    sign = -1 if "below" in rule else 1
    levels = [level + sign * step for step in (5, 0.01, 5, 0.01, -0.01)]
    assert changes(levels, **rule) == [(0, "firing"), (4, "resolved")]


def test_durations_count_unbroken_event_time():
    levels = [1, 1, 5, 1, 1, 1, 5, 1, 5, 5]
    assert changes(levels, below=2, for_s=2, resolve_for_s=1) == [(5, "firing"), (9, "resolved")]


@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_a_probability_is_the_gaussian_tail(side, sign):
    fire, resolve = (10 + sign * 2 * norm.ppf(p) for p in (0.2, 0.1))
    levels = [level + sign * step for level in (fire, resolve) for step in (0.01, -0.01)]
    levels[:2] = levels[1::-1]
    rule = {side: 10, "probability": 0.2, "resolve_at": 0.1}
    assert changes(levels, **rule) == [(1, "firing"), (3, "resolved")]


def test_readings_with_no_measurement_never_resolve():
    assert changes([11, None, 5000, 1], above=10) == [(0, "firing"), (3, "resolved")]


def test_overrides_move_both_levels_or_switch_a_rule_off():
    rule = {
        "above": 10,
        "resolve_at": 8,
        "overrides": {"b": {"above": 20}, "c": {"enabled": False}},
    }
    levels = [15, 21, 19, 17, 1]
    assert changes(levels, "a", **rule) == [(0, "firing"), (4, "resolved")]
    assert changes(levels, "b", **rule) == [(1, "firing"), (3, "resolved")]
    assert changes(levels, "c", **rule) == []


def test_both_records_share_an_id_and_names_are_only_text():
    rule = Rule(name="r", field="level", above=10, summary="{entity} {value} {limit} {0.__class__}")
    readings = [reading(t, level, "{value}") for t, level in enumerate([11, 1, 12])]
    fired, resolved, again = process(Pipeline(Tally(), [rule]), readings)[1]
    assert fired["id"] == resolved["id"] != again["id"]
    assert resolved["since"] == fired["time"]
    assert fired["summary"] == "{value} 11 10 {0.__class__}"


def test_settings_change_add_and_remove_rules():
    tables = {"high": {"above": 20}, "low": {"field": "level", "below": 0}}
    high, low = rules_for(Tally(), tables)
    assert (high.above, high.resolve_at, low.below) == (20, 18, 0)
    assert rules_for(Tally(), {"high": {"enabled": False}}) == ()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"field": "depth", "above": 1}, "field: estimates have no number 'depth'"),
        ({"field": "quality", "above": 1}, "no number 'quality'"),
        ({"field": "level"}, "exactly one of `above` and `below`"),
        ({"field": "level", "above": 1, "for": 5}, "for: unknown name"),
        ({"field": "level", "above": 1, "resolve_at": 2}, "`resolve_at` must be at most"),
        ({"field": "trail", "above": 1, "probability": 0.5}, "has no standard deviation"),
        ({"field": "level", "above": 1, "severity": "dire"}, "severity:"),
        ({"field": "level", "above": 1, "overrides": {"a": {"below": 0}}}, "for 'a': give exactly"),
        ({"field": "level", "above": 9, "probability": 0.5, "resolve_at": 8}, "is one too"),
        ({"field": "level", "above": 1, "summary": "{valeu}"}, "summary: {valeu} is unknown"),
        ({"field": "level", "above": 1, "name": "other"}, "name: a rule is named by its table"),
        ({"above": 1}, "name it exactly: high"),
        ({"enabled": False}, "none to disable"),
    ],
)
def test_a_bad_rule_is_refused_by_name_and_field(table, words):
    with pytest.raises(KalmonError, match=f"Rule 'mine' of tally: .*{re.escape(words)}"):
        rules_for(Tally(), {"mine": table})
