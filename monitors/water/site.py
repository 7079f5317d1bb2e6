"""The passes over a batch, in order, and the part of a site's state row that each one owns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kalmon.filters.points import cubature, fifth_degree
from kalmon.monitors.batch import Floats, Ints, Readings
from kalmon.monitors.fields import value_hash
from kalmon.monitors.water import bias, events, neural, probes, screening, tracking
from kalmon.monitors.water.channels import OXYGEN, TEMPERATURE, Channel
from kalmon.monitors.water.model import (
    NEURAL,
    PLAIN_DYNAMICS,
    TEMPERATURE_DYNAMICS,
    Learnt,
    WaterModel,
)
from kalmon.monitors.water.saturation import hold, saturations
from kalmon.monitors.water.schema import WaterOptions
from kalmon.monitors.water.updating import Tracker

_RESTING_BELOW = {TEMPERATURE: 0.5, OXYGEN: 0.3, "chlorine_mg_l": 0.03}


@dataclass(frozen=True)
class Filtered:
    """One channel's outputs from screening, from the bias filter and from tracking."""

    screened: Floats
    fused: Floats
    tracked: Floats
    repairs: int


class ChannelFilter:
    """Screens, fuses and tracks one channel, in the state's columns from `at`."""

    def __init__(
        self, name: str, channel: Channel, model: WaterModel, options: WaterOptions, at: int
    ) -> None:
        count, least = options.probes, (channel.negligible, channel.negligible_share)
        self._dynamics = TEMPERATURE_DYNAMICS if name == TEMPERATURE else PLAIN_DYNAMICS
        if name == OXYGEN:
            rates = options.model_dump(
                include={"reaeration_per_day", "bod_decay_per_day"}, exclude_none=True
            )
            self._dynamics = model.oxygen.model_copy(update=rates).dynamics
        trusted_below = float(options.low_oxygen_mg_l) if name == OXYGEN else -math.inf
        horizon_s = float(options.forecast_s) if name in (OXYGEN, TEMPERATURE) else 0.0
        learnt = model.learnt.get(name, Learnt())
        resting_below = _RESTING_BELOW.get(name, -math.inf)
        self._screen = screening.Screen(count, *least, resting_below, trusted_below)
        self._probes = bias.Probes(count, channel.accuracy, channel.accuracy_share, *least)
        self._tracker = Tracker(*least, learnt.noise, learnt.process, horizon_s)
        self._rule = cubature(count + 1)
        self._at = at
        self._bias_at = at + screening.row_size(count)
        self._tracker_at = self._bias_at + bias.row_size(count)
        self.end = self._tracker_at + tracking.row_size(self._dynamics)

    def run(
        self, state: Floats, readings: Readings, place: Ints, new: Ints, raw: Floats, given: Floats
    ) -> Filtered:
        """`given` is the tracker's input. Its VALUE row is replaced by the screened, fused one."""
        count, when = len(readings), (readings.slot, readings.gap_s, readings.time)
        screened = np.zeros((screening.OUTPUTS, count))
        screening.screen(
            state, self._at, self._screen, *when, place, new, raw, given[tracking.VALUE], screened
        )
        fused = np.zeros((bias.OUTPUTS, count))
        fused[bias.VALUE], fused[bias.SHARED_VARIANCE] = screened[screening.VALUE], np.nan
        if screened[screening.SOURCES].max(initial=0) >= 2:
            size = self._tracker_at - self._bias_at
            bias.fuse(
                state, self._bias_at, size, self._probes, self._rule, *when, place, screened, fused
            )
        else:
            # Most users have one probe a site, and never wait for the bias filter to compile.
            state[readings.slot[np.isnan(readings.gap_s)], self._bias_at : self._tracker_at] = 0
        given[tracking.VALUE], given[tracking.SHIFT] = fused[bias.VALUE], fused[bias.SHIFT]
        given[tracking.MISLED] = screened[screening.FOUND_STUCK]
        tracked = np.full((tracking.OUTPUTS, count), np.nan)
        n = tracking.state_count(self._dynamics)
        repairs = tracking.track(
            state, self._tracker_at, n, self._dynamics, self._tracker, *when, given, tracked
        )
        return Filtered(screened, fused, tracked, repairs)


class SiteFilter:
    """Every channel of a site, and the events among them."""

    def __init__(
        self, channels: Mapping[str, Channel], kind: str, model: WaterModel, options: WaterOptions
    ) -> None:
        self._options = options
        self._references = [value_hash(name) for name in options.reference_probes]
        self._filters: dict[str, ChannelFilter] = {}
        # The row begins with the air pressure and the probes' positions.
        at = 1 + 2 * options.probes
        for name, channel in channels.items():
            self._filters[name] = ChannelFilter(name, channel, model, options, at)
            at = self._filters[name].end
        self._events_at = at
        self._neural_at = at + len(channels) * events.CHANNEL_SIZE
        self._neural_rule = fifth_degree(neural.STATES) if kind == NEURAL else None
        self.state_size = self._neural_at + (neural.ROW_SIZE if kind == NEURAL else 0)
        self._detector = events.Detector(**model.events.model_dump())
        self._table = np.empty((events.TABLE_ROWS, len(channels)))
        for c, (name, channel) in enumerate(channels.items()):
            learnt = model.learnt.get(name, Learnt())
            self._table[events.WEIGHT, c] = channel.event_weight * learnt.event_weight
            self._table[events.NEGLIGIBLE, c] = channel.negligible
            self._table[events.NEGLIGIBLE_SHARE, c] = channel.negligible_share
            self._table[events.FIRST_SPREAD, c] = learnt.spread
            self._table[events.FIRST_SLOW_SPREAD, c] = learnt.slow_spread

    def filter(self, state: Floats, readings: Readings) -> dict[str, Filtered]:
        place, new = self._place(state, readings)
        results: dict[str, Filtered] = {}
        for name, channel in self._filters.items():
            raw, given = readings[name], np.full((tracking.INPUTS, len(readings)), np.nan)
            given[tracking.VALUE] = raw
            if name == OXYGEN:
                raw = self._oxygen_inputs(state, readings, results[TEMPERATURE], given)
            results[name] = result = channel.run(state, readings, place, new, raw, given)
            if name == OXYGEN and self._neural_rule is not None:
                when = readings.slot, readings.gap_s, readings.time
                horizon_s = float(self._options.forecast_s)
                repairs = neural.follow(
                    state,
                    self._neural_at,
                    self._neural_rule,
                    horizon_s,
                    *when,
                    given,
                    result.tracked,
                )
                results[name] = replace(result, repairs=result.repairs + repairs)
        return results

    def detect(
        self, state: Floats, readings: Readings, filtered: Mapping[str, Filtered]
    ) -> tuple[Floats, Ints]:
        """Each reading's probability of an event, and a bit for each channel responsible."""
        value = np.array([filtered[name].fused[bias.VALUE] for name in self._filters])
        expected = np.array([filtered[name].tracked[tracking.EXPECTED] for name in self._filters])
        responsible = np.zeros(len(readings), dtype=np.int64)
        when = readings.slot, readings.gap_s, readings.time
        evidence = events.detect(
            state, self._events_at, self._detector, self._table, *when, value, expected, responsible
        )
        return events.probability(evidence, self._detector.threshold), responsible

    def spreads(self, state: Floats) -> Floats:
        """As `events.spreads`."""
        return events.spreads(state[:, self._events_at : self._neural_at])

    def _place(self, state: Floats, readings: Readings) -> tuple[Ints, Ints]:
        count, name = self._options.probes, readings["probe"]
        place = np.full(len(readings), probes.UNPLACED, dtype=np.int64)
        aside = ~(np.isnan(readings["bod_mg_l"]) & np.isnan(readings["pressure_kpa"]))
        for field in (*self._filters, "do_saturation_percent") if aside.any() else ():
            aside &= np.isnan(readings[field])
        place[aside] = probes.NO_PROBE
        for reference in self._references:
            place[name == reference] = count
        new = np.zeros(len(readings), dtype=np.int64)
        probes.place_probes(
            state, 1, count, readings.slot, readings.gap_s, readings.time, name, place, new
        )
        return place, new

    def _oxygen_inputs(
        self, state: Floats, readings: Readings, temperature: Filtered, given: Floats
    ) -> Floats:
        """Fill in what the balance needs, and give oxygen as the probe sent it."""
        first, salinity = float(self._options.pressure_kpa), float(self._options.salinity_ppt)
        pressure = hold(state, 0, readings.slot, readings.gap_s, readings["pressure_kpa"], first)
        now = np.clip(temperature.tracked[tracking.MEAN], -3, 60)
        ahead = np.clip(temperature.tracked[tracking.FORECAST], -3, 60)
        given[tracking.BOD], given[tracking.TEMP] = readings["bod_mg_l"], now
        given[tracking.SATURATION] = saturations(now, pressure, salinity)
        given[tracking.SATURATION_AHEAD] = saturations(ahead, pressure, salinity)
        raw, percent = readings[OXYGEN], readings["do_saturation_percent"]
        converted = np.isnan(raw) & ~np.isnan(percent)
        if converted.any():
            # The probe's own temperature undoes its conversion exactly, where it can be trusted.
            measured = temperature.screened[screening.VALUE]
            trusted = temperature.tracked[tracking.WITHHELD] == 0
            full = saturations(np.where(trusted, measured, now), pressure, salinity)
            given[tracking.VALUE] = np.where(converted, percent / 100 * full, raw)
        return np.where(converted, percent, raw)
