"""What the finance monitor shows, and when it alerts."""

from kalmon.monitors.finance.parameters import Model
from kalmon.monitors.monitor import Gauge
from kalmon.monitors.rule import Rule

WARNING = Rule(
    name="FinancialDistressWarning",
    field="distress_probability",
    above=0.03,
    resolve_at=0.01,
    summary="{entity} has a probability of {value} of distress within one period",
)
CRITICAL = WARNING.model_copy(
    update={
        "name": "FinancialDistressCritical",
        "above": 0.1,
        "resolve_at": 0.03,
        "severity": "critical",
    }
)


def gauges(model: Model) -> tuple[Gauge, ...]:
    return (
        Gauge(
            "distress_probability",
            "distress_probability",
            "Probability of distress within one period",
            limits=(WARNING.limit, CRITICAL.limit),
            buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
        ),
        Gauge(
            "health_index",
            "health_index",
            "Health index",
            limits=(model.mild_below, model.severe_below),
            buckets=(-3, -2, -1, 0, 1, 2),
        ),
    )
