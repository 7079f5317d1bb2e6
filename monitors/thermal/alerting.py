"""What the thermal monitor shows, and when it alerts."""

from kalmon.monitors.monitor import Gauge
from kalmon.monitors.rule import Rule

CRITICAL_MARGIN_C = 0.5


def gauges(limit_c: float) -> tuple[Gauge, ...]:
    limits = (limit_c, limit_c + CRITICAL_MARGIN_C)
    degrees = (37.0, 37.5, 38.0, 38.5, 39.0, 39.5, 40.0)
    return (
        Gauge("core_temp_c", "core_temperature_celsius", "Core temperature", "°C", limits, degrees),
        Gauge(
            "core_temp_forecast_c",
            "core_temperature_forecast_celsius",
            "Core temperature in 20 minutes",
            "°C",
            limits,
        ),
        Gauge("strain_index", "strain_index", "Strain index", buckets=(2, 4, 6, 8, 10)),
        Gauge("above_38_5_probability", "overheating_probability", "Probability above 38.5 °C"),
    )


def default_rules(limit_c: float) -> tuple[Rule, Rule]:
    """Both test a probability: an estimate from heart rate is seldom as high as a hot core."""
    warning = Rule(
        name="HeatStrainWarning",
        field="core_temp_c",
        above=limit_c,
        probability=0.2,
        for_s=120,
        resolve_at=0.08,
        resolve_for_s=300,
        # Without a heart rate the estimate sinks by itself, which is no sign of recovery.
        resolve_while_degraded=False,
        summary="{entity} may have a core temperature above {limit} °C",
    )
    critical = {
        "name": "HeatStrainCritical",
        "above": limit_c + CRITICAL_MARGIN_C,
        "severity": "critical",
        "summary": "{entity} may have a core temperature above {limit} °C: stop work and cool",
    }
    return warning, warning.model_copy(update=critical)
