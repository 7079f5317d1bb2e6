"""The grid monitor's gauges and default rules."""

from kalmon.monitors.grid.state import MAX_ORDER
from kalmon.monitors.monitor import Gauge, Spectrum
from kalmon.monitors.rule import Rule

GAUGES = (
    Gauge(
        "thd_percent",
        "current_thd_ratio",
        "Current THD",
        "%",
        buckets=(1, 2, 3, 5, 8, 12, 20, 50, 100),
        scale=0.01,
    ),
    Gauge(
        "limit_ratio",
        "harmonic_limit_ratio",
        "Share of the IEEE 519 limit",
        limits=(1, 2),
        buckets=(0.25, 0.5, 0.75, 1, 1.5, 2, 4),
    ),
    Gauge("frequency_hz", "frequency_hertz", "Frequency", "Hz"),
    Gauge("fundamental_a", "fundamental_current_amperes", "Fundamental current", "A"),
    Gauge("tdd_percent", "current_tdd_ratio", "Total demand distortion", "%", scale=0.01),
    Gauge("unbalance_percent", "current_unbalance_ratio", "Unbalance", "%", (10, 25), scale=0.01),
)

SPECTRUM = Spectrum(
    "harmonics_a", "harmonic_limits_a", "harmonic_current_amperes", "Harmonics", "A", MAX_ORDER
)


def _pair(
    name: str, field: str, summary: str, warning: tuple[float, float], critical: tuple[float, float]
) -> list[Rule]:
    """A warning and a critical rule, each from its (limit, seconds past it)."""
    return [
        Rule.model_validate(
            {
                "name": name + suffix,
                "field": field,
                "above": limit,
                "for_s": seconds,
                "resolve_at": round(0.8 * limit, 6),
                "resolve_for_s": 3,
                "severity": severity,
                "summary": "{entity}: " + summary,
            }
        )
        for suffix, severity, (limit, seconds) in (
            ("", "warning", warning),
            ("Critical", "critical", critical),
        )
    ]


RULES = (
    *_pair(
        "HarmonicExcess",
        "limit_ratio",
        "harmonic current is {value} times its IEEE 519 limit",
        (1, 10),
        (2, 3),
    ),
    *_pair(
        "FrequencyExcursion",
        "frequency_deviation_hz",
        "the frequency is {value} Hz from nominal",
        (0.5, 1),
        (1.5, 0.5),
    ),
    *_pair(
        "CurrentUnbalance", "unbalance_percent", "current unbalance is {value}%", (10, 10), (25, 10)
    ),
)
