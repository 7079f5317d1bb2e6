"""Estimates as Prometheus series: a gauge for each entity most at risk, a histogram for all."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import GaugeHistogramMetricFamily, GaugeMetricFamily, Metric

from kalmon.alerts.engine import FIRED_AT
from kalmon.alerts.record import SILENCE
from kalmon.monitors import Gauge, Monitor, Spectrum
from kalmon.monitors.batch import Floats
from kalmon.stream.pipeline import Pipeline
from kalmon.stream.table import SEEN_AT, SILENT_SINCE, Table

# A spectrum is a hundred series for each entity.
MAX_SPECTRA = 25


def series_name(monitor: Monitor, shown: Gauge | Spectrum, variant: str = "") -> str:
    """`variant` is `stddev`, `fleet` or `limit`."""
    return "_".join(filter(None, ["kalmon", monitor.name, variant, shown.metric]))


def entity_metrics(monitor: Monitor, tables: Sequence[Table], cap: int) -> Iterator[Metric]:
    if not tables:
        return
    options, columns = monitor.options, tables[0].latest_fields
    since = time.time() - (options.silence_after_s or options.expire_after_s)
    active = [table.live_slots() for table in tables]
    active = [s[t["status"][s, SEEN_AT] >= since] for t, s in zip(tables, active, strict=True)]

    def column(field: str) -> Floats:
        pairs = zip(tables, active, strict=True)
        return np.concatenate([table["latest"][slots, columns[field][0]] for table, slots in pairs])

    top = np.argsort(-column(monitor.risk_field), kind="stable")[:cap]
    homes = np.repeat(np.arange(len(tables)), list(map(len, active)))[top].tolist()
    places = zip(homes, np.concatenate(active)[top].tolist(), strict=True)
    shown = {tables[i].names[slot]: tables[i]["latest"][slot].tolist() for i, slot in places}
    shown.pop("", None)

    for gauge in monitor.gauges:
        for field, variant, text in (
            (gauge.field, "", gauge.title),
            (f"{gauge.field}_sd", "stddev", f"{gauge.title}: standard deviation"),
        ):
            if field in columns:
                family = GaugeMetricFamily(
                    series_name(monitor, gauge, variant), text, labels=["entity"]
                )
                for entity, row in shown.items():
                    if not math.isnan(value := row[columns[field][0]]):
                        family.add_metric([entity], value * gauge.scale)
                yield family
        if gauge.buckets:
            yield _fleet(monitor, gauge, column(gauge.field))
    if spectrum := monitor.spectrum:
        for field, variant in ((spectrum.field, ""), (spectrum.limit_field, "limit")):
            name, text = series_name(monitor, spectrum, variant), f"{spectrum.title} {variant}"
            family = GaugeMetricFamily(name, text.strip(), labels=["entity", "order"])
            for entity, row in list(shown.items())[:MAX_SPECTRA]:
                for order, place in enumerate(columns[field], 1):
                    if not math.isnan(row[place]):
                        family.add_metric([entity, str(order)], row[place])
            yield family


def _fleet(monitor: Monitor, gauge: Gauge, values: Floats) -> Metric:
    values = values[~np.isnan(values)]
    buckets = [(str(edge * gauge.scale), float((values <= edge).sum())) for edge in gauge.buckets]
    return GaugeHistogramMetricFamily(
        series_name(monitor, gauge, "fleet"),
        f"{gauge.title}: all active entities now",
        buckets=[*buckets, ("+Inf", len(values))],
        gsum_value=float(values.sum() * gauge.scale),
    )


def firing_counts(pipelines: Sequence[Pipeline]) -> Counter[tuple[str, str]]:
    """By rule and severity."""
    counts: Counter[tuple[str, str]] = Counter()
    for pipeline in pipelines:
        table = pipeline.table
        slots = table.live_slots()
        firing = (~np.isnan(table["rules"][slots, :, FIRED_AT])).sum(axis=0).tolist()
        for rule, count in zip(pipeline.engine.rules, firing, strict=False):
            counts[rule.name, rule.severity] += count
        silent = ~np.isnan(table["status"][slots, SILENT_SINCE])
        counts[SILENCE.name, SILENCE.severity] += int(silent.sum())
    return counts
