"""The kinds of panel, and the frame around them, that every board shares."""

from collections.abc import Iterable, Mapping
from string import ascii_uppercase
from typing import Any

from grafana_foundation_sdk.builders import (
    barchart,
    common,
    dashboard,
    heatmap,
    prometheus,
    stat,
    table,
    timeseries,
)
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.heatmap import HeatmapColorMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

Panel = Builder[model.Panel]

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
COLOURS = {"info": "blue", "warning": "orange", "critical": "red"}


def board(name: str, title: str, rows: Mapping[str, Iterable[Panel]]) -> dashboard.Dashboard:
    others = dashboard.DashboardLink("Kalmon").type(model.DashboardLinkType.DASHBOARDS)
    built = (
        dashboard.Dashboard(f"Kalmon: {title}")
        .uid(uid(name))
        .tags(["kalmon"])
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.tags(["kalmon"]).keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
    )
    for heading, panels in rows.items():
        built.with_row(dashboard.Row(heading))
        for panel in panels:
            built.with_panel(panel)
    for number, placed in enumerate(built.build().panels or [], 1):
        placed.id_val = number
    return built


def uid(name: str) -> str:
    # Grafana takes 40 characters.
    return f"kalmon-{name}"[:40]


def entity_url(monitor: str) -> str:
    """From a table's row to its entity on the monitor's board."""
    entity = "${__data.fields.entity:percentencode}"
    return f"/d/{uid(monitor)}?var-entity={entity}&${{datasource:queryparam}}&${{__url_time_range}}"


def setting(name: str, value: object) -> model.DynamicConfigValue:
    return model.DynamicConfigValue(id_val=name, value=value)


def thresholds(base: str, steps: Mapping[float, str]) -> dashboard.ThresholdsConfig:
    above = [model.Threshold(value, colour) for value, colour in sorted(steps.items())]
    config = dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE)
    return config.steps([model.Threshold(None, base), *above])


def lines(
    title: str, queries: Mapping[str, str], unit: str = "short", about: str = "", span: int = 8
) -> timeseries.Panel:
    """`queries` are by legend."""
    panel = timeseries.Panel().title(title).description(about).unit(unit).span(span).height(8)
    for letter, (legend, expr) in zip(ascii_uppercase, queries.items(), strict=False):
        panel.with_target(_query(expr, letter).range().legend_format(legend))
    legend_options = common.VizLegendOptions().show_legend(True)
    return panel.datasource(SOURCE).legend(legend_options)


def number(title: str, expr: str, base: str = "text", from_one: str = "text") -> stat.Panel:
    """A figure of now, in one colour under 1 and another from there."""
    return (
        stat.Panel()
        .title(title)
        .datasource(SOURCE)
        .with_target(_query(expr, "A").instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(thresholds(base, {1: from_one}))
        .unit("short")
        .span(4)
        .height(4)
    )


def listing(title: str, expr: str, value: str, unit: str, url: str, about: str) -> table.Panel:
    """A row for each series, highest first. `value` heads its column; entities link to `url`."""
    link = setting("links", [{"title": "Show this entity", "url": url}])
    return (
        table.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .show_header(True)
        .with_target(_rows(expr, "A"))
        .transformations([_organise({"Value": value}), _sort(value, descending=True)])
        .override_by_name(value, [setting("unit", unit)])
        .override_by_name("entity", [link])
        .span(12)
        .height(8)
    )


def bars(title: str, label: str, queries: Mapping[str, str], unit: str, about: str) -> Panel:
    """A group of bars for each value of `label`. There must be two queries or more."""
    panel = barchart.Panel().title(title).description(about).unit(unit).span(24).height(9)
    names = {}
    for letter, (name, expr) in zip(ascii_uppercase, queries.items(), strict=False):
        panel.with_target(_rows(expr, letter))
        names[f"Value #{letter}"] = name
    steps = [_transform("merge"), _organise(names), _sort(label, descending=False)]
    panel.datasource(SOURCE).transformations(steps).x_field(label)
    panel.legend(common.VizLegendOptions().show_legend(True))
    return panel.show_value(styles.VisibilityMode.NEVER)


def distribution(title: str, buckets: str, about: str) -> Panel:
    query = _query(f"sum by (le) ({buckets})", "A").range().legend_format("{{le}}")
    colours = heatmap.HeatmapColorOptions().mode(HeatmapColorMode.SCHEME).scheme("Blues").steps(32)
    return (
        heatmap.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .with_target(query.format(PromQueryFormat.HEATMAP))
        .color(colours)
        .filter_values(heatmap.FilterValueRange().le(0.5))
        .show_tooltip()
        .span(8)
        .height(8)
    )


def _query(expr: str, letter: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(expr).ref_id(letter)


def _rows(expr: str, letter: str) -> prometheus.Dataquery:
    return _query(expr, letter).instant().format(PromQueryFormat.TABLE)


def _transform(name: str, **options: Any) -> model.DataTransformerConfig:
    return model.DataTransformerConfig(id_val=name, options=options)


def _organise(names: Mapping[str, str]) -> model.DataTransformerConfig:
    return _transform("organize", excludeByName={"Time": True}, renameByName=names)


def _sort(field: str, descending: bool) -> model.DataTransformerConfig:
    return _transform("sortBy", sort=[{"field": field, "desc": descending}])
