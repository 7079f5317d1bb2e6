"""The plume monitor: how fast a release travels and spreads, and what will reach a receptor."""

from collections.abc import Iterator, Mapping
from typing import get_args

import numpy as np

from kalmon.monitors.batch import Estimates, Floats, Readings
from kalmon.monitors.history import History
from kalmon.monitors.model_file import ModelFile, fingerprint
from kalmon.monitors.monitor import Gauge, Monitor, Options, Report, Row
from kalmon.monitors.plume import scoring, simulator
from kalmon.monitors.plume.kernel import INPUTS, OUTPUTS, advance, new_scratch
from kalmon.monitors.plume.schema import (
    MEMORY_S,
    Boundary,
    PlumeEstimate,
    PlumeOptions,
    PlumeReading,
    Site,
    Source,
)
from kalmon.monitors.plume.state import RELEASE, RELEASE_SIZE, SITE, STATE_VERSION
from kalmon.monitors.rule import Rule


class PlumeMonitor(Monitor):
    """Velocity, dispersion and decay from a release's wells, with a forecast at a receptor."""

    name = "plume"
    title = "Contaminant plume"
    options_schema = PlumeOptions
    options: PlumeOptions

    reading = PlumeReading
    estimate = PlumeEstimate
    state_size = RELEASE_SIZE
    model_id = fingerprint("plume", STATE_VERSION, RELEASE.names, RELEASE_SIZE)

    gauges = (
        Gauge(
            "exceedance_probability",
            "exceedance_probability_ratio",
            "Chance of passing the limit",
            limits=(0.5, 0.9),
            buckets=(0.05, 0.25, 0.5, 0.75, 0.9),
        ),
        Gauge(
            "receptor_peak_mg_l",
            "receptor_peak_grams_per_cubic_meter",
            "Peak at the receptor",
            "mg/L",
        ),
        Gauge("receptor_arrival_s", "receptor_arrival_seconds", "Arrival after the release", "s"),
        Gauge("velocity_m_s", "velocity_meters_per_second", "Velocity", "m/s"),
        Gauge("dispersion_m2_s", "dispersion_square_meters_per_second", "Dispersion", "m²/s"),
    )
    risk_field = "exceedance_probability"
    default_rules = (
        Rule(
            name="PlumeLimitLikely",
            field="exceedance_probability",
            above=0.5,
            resolve_at=0.1,
            summary="{entity}: the receptor is likely to pass its limit (probability {value})",
        ),
        Rule(
            name="PlumeLimitExpected",
            field="exceedance_probability",
            above=0.9,
            resolve_at=0.25,
            severity="critical",
            summary="{entity}: the receptor is expected to pass its limit (probability {value})",
        ),
    )
    scenario_s = simulator.SCENARIO_S

    def __init__(self, options: Options | None = None, model: ModelFile | None = None) -> None:
        super().__init__(options, model)
        self.reset_after_s = min(MEMORY_S, self.options.expire_after_s)
        own = self.options.entities
        self._site_of = {entity: number for number, entity in enumerate(own, start=1)}
        self._sites = np.array([_settings(self.options, site) for site in (Site(), *own.values())])

    def step(self, state: Floats, readings: Readings) -> Estimates:
        outputs = np.empty((len(readings), len(OUTPUTS)))
        repairs = advance(
            state.view(RELEASE)[:, 0],
            state,
            readings.slot,
            readings.gap_s,
            readings.time,
            np.column_stack([readings[name] for name in INPUTS]),
            self._sites,
            np.array([self._site_of.get(name, 0) for name in readings.entity], dtype=np.int64),
            new_scratch(),
            outputs,
        )
        columns = dict(zip(OUTPUTS, np.ascontiguousarray(outputs.T), strict=True))
        quality, nis = columns.pop("quality").astype(np.uint8), columns.pop("nis")
        return Estimates(columns, quality, nis, repairs)

    def simulate(self, start: float, entities: int, seed: int) -> Iterator[Row]:
        return simulator.simulate(start, entities, seed)

    def score(self, history: History, estimates: Estimates) -> Report:
        return scoring.score(history, estimates)

    def incidents(self, history: History) -> Mapping[str, Floats]:
        if "true_exceedance" not in history.columns:
            return {}
        return {rule.name: history.label("true_exceedance") for rule in self.default_rules}


def _settings(shared: Site, own: Site) -> Floats:
    """One site's settings as numbers, in the order of `SITE`."""
    values = {name: getattr(own if name in own.model_fields_set else shared, name) for name in SITE}
    values["boundary"] = get_args(Boundary).index(values["boundary"])
    if values["source"]:
        values["source"] = get_args(Source).index(values["source"])
    if values["release_time"]:
        values["release_time"] = values["release_time"].timestamp()
    return np.array(list(values.values()), dtype=np.float64)
