"""One pass over a batch: remember each reading, then track it or refit, then report."""

import math
from typing import NamedTuple

import numpy as np

from kalmon.filters.algebra import DIVERGED, REPAIRED, Array
from kalmon.filters.jit import primitive
from kalmon.monitors.batch import Ints
from kalmon.monitors.plume.forecast import QUANTITIES, exceedance, summarise
from kalmon.monitors.plume.posterior import new_pool, refit
from kalmon.monitors.plume.prior import plume_at, set_prior
from kalmon.monitors.plume.record import drop_outvoted, find_well, last_bin, remember
from kalmon.monitors.plume.smoother import Fit, new_fit
from kalmon.monitors.plume.spikes import leaps
from kalmon.monitors.plume.state import (
    DRAWS,
    FORECAST,
    FORECAST_FIELDS,
    LOG_PECLET,
    LOG_VELOCITY,
    RELEASE_SIZE,
    SITE,
    SITE_FIELDS,
    SUMMARY,
    SUMMARY_FIELDS,
    TIME,
    TOLD_FIELDS,
    UNKNOWNS,
    Release,
)
from kalmon.monitors.plume.tracking import (
    SURPRISE,
    Tracker,
    draw_gaussian,
    joint,
    new_tracker,
    track,
)
from kalmon.monitors.plume.transport import concentration
from kalmon.monitors.schema import Quality

INPUTS = (*SITE[:TOLD_FIELDS], "distance_m", "offset_m", "elapsed_s", "concentration_mg_l")
_DISTANCE, _OFFSET, _ELAPSED, _CONCENTRATION = range(TOLD_FIELDS, len(INPUTS))
_RELEASE_TIME = SITE.index("release_time")

OUTPUTS = (
    *(name + suffix for name in SUMMARY for suffix in ("", "_sd")),
    *FORECAST,
    "exceedance_probability",
    "well_bias_mg_l",
    "well_bias_mg_l_sd",
    "noise_mg_l",
    "elapsed_s",
    "expected_mg_l",
    "expected_mg_l_sd",
    "nis",
    "quality",
)
_PROBABILITY, _BIAS, _BIAS_SD, _NOISE, _CLOCK, _EXPECTED, _EXPECTED_SD, _NIS, _QUALITY = range(
    SUMMARY_FIELDS + FORECAST_FIELDS, len(OUTPUTS)
)
_TRANSVERSE = OUTPUTS.index("transverse_velocity_m_s")
_OK, _WARMING_UP, _DEGRADED, _RESET = map(float, Quality)


class Scratch(NamedTuple):
    fit: Fit
    tracker: Tracker
    pool: Array
    draws: Array
    table: Array


def new_scratch() -> Scratch:
    draws, table = np.zeros((DRAWS, UNKNOWNS)), np.zeros((QUANTITIES, DRAWS))
    return Scratch(new_fit(), new_tracker(), new_pool(), draws, table)


@primitive
def _differs(old: float, new: float) -> bool:
    return old != new and not (math.isnan(old) and math.isnan(new))


@primitive
def _report(release: Release, well: int, tracker: Tracker, out: Array) -> bool:
    """Fill a row of `OUTPUTS` up to the clock, and say whether it is sound."""
    total = 0.0
    for field in range(SUMMARY_FIELDS):
        total += release.summary[field]
        out[field] = release.summary[field] if field < _TRANSVERSE or release.planar else math.nan
    for field in range(FORECAST_FIELDS):
        total += release.forecast[field]
        out[SUMMARY_FIELDS + field] = release.forecast[field]
    joint(release, well, tracker.mean, tracker.covariance)
    out[_BIAS] = release.bias[well]
    out[_BIAS_SD] = math.sqrt(tracker.covariance[UNKNOWNS, UNKNOWNS])
    out[_PROBABILITY], out[_NOISE] = exceedance(release), math.sqrt(release.noise)
    out[_CLOCK] = release.elapsed
    return math.isfinite(total + out[_BIAS] + out[_BIAS_SD] + out[_NOISE])


@primitive
def _has_moved(release: Release) -> bool:
    """Whether the filter has left the last forecast behind by a fair share of its error."""
    for k in (LOG_VELOCITY, LOG_PECLET):
        if (release.best[k] - release.forecast_from[k]) ** 2 > 0.1 * release.covariance[k, k]:
            return True
    return False


@primitive
def _is_waiting(release: Release) -> bool:
    waiting = False
    for well in range(int(release.wells)):
        waiting = waiting or release.suspect[well] > max(release.elapsed, 0.0)
    return waiting


@primitive
def advance(
    releases: Release,
    rows: Array,
    slot: Ints,
    gap_s: Array,
    time: Array,
    inputs: Array,
    sites: Array,
    site: Ints,
    scratch: Scratch,
    outputs: Array,
) -> int:
    """Fill outputs (n, OUTPUTS) from inputs (n, INPUTS), and count the repairs.

    `releases` and `rows` are two views of the state. `sites[site[i]]` are reading i's settings.
    """
    fit, tracker, pool, draws, table = scratch
    repairs = 0
    for i in range(len(slot)):
        release, row, given, out = releases[slot[i]], rows[slot[i]], inputs[i], outputs[i]
        settings = sites[site[i]]
        x, value = given[_DISTANCE], given[_CONCENTRATION]
        y = 0.0 if math.isnan(given[_OFFSET]) else given[_OFFSET]
        fresh = math.isnan(gap_s[i])
        anew = not fresh and (
            _differs(release.release_time, settings[_RELEASE_TIME])
            or (release.elapsed > 0.0 and given[_ELAPSED] < 0.25 * release.elapsed)
        )
        for _ in range(2):
            stale = fresh or anew
            if stale:
                for field in range(RELEASE_SIZE):
                    row[field] = 0.0
                for field in range(TOLD_FIELDS):
                    release.told[field] = math.nan
                origin = settings[_RELEASE_TIME]
                release.origin = time[i] if math.isnan(origin) else origin
            for field in range(SITE_FIELDS):
                setting = settings[field]
                if field < TOLD_FIELDS:
                    if not math.isnan(given[field]):
                        release.told[field] = given[field]
                    if not math.isnan(release.told[field]):
                        setting = release.told[field]
                if _differs(row[field], setting):
                    row[field], stale, release.settled = setting, True, 0.0
            release.elapsed = time[i] - release.origin
            if not math.isnan(given[_ELAPSED]):
                release.origin, release.elapsed = time[i] - given[_ELAPSED], given[_ELAPSED]
            known = release.wells
            well = find_well(release, x, y)
            stale = stale or release.wells > known

            innovation, nis, health, doubted = math.nan, math.nan, 0, False
            if not math.isnan(value):
                last, suspect = last_bin(release, x, y), release.suspect[well] > 0.0
                if release.settled and not stale:
                    innovation, nis, health = track(release, tracker, well, x, y, value)
                    surprise = leap = nis > SURPRISE
                    retract = suspect and nis < 0.25 * SURPRISE
                else:
                    for k in range(UNKNOWNS):
                        draws[0, k] = release.best[k]
                    modelled = concentration(plume_at(release, draws[0]), x, y, release.elapsed)
                    miss = (value - modelled - release.bias[well]) ** 2
                    surprise, retract = miss > 9.0 * release.noise, False
                    leap = surprise and leaps(release, last, value)
                # One leap waits for its well's next reading to bear it out or not.
                doubted, release.suspect[well] = leap and not suspect, 0.0
                if doubted:
                    gap = release.elapsed - release.bins[last, TIME] if last >= 0 else 0.0
                    wait = min(1.5 * gap, 0.2 * release.elapsed)
                    release.suspect[well] = max(release.elapsed + wait, 1e-9)
                dropped = remember(release, well, x, y, value, retract)
                stale = stale or (surprise and suspect and not dropped) or health == DIVERGED
                if (surprise and not doubted) or (dropped and not retract):
                    release.refit_readings = 0.0
                due = (
                    release.readings >= release.refit_readings
                    or release.elapsed > release.refit_elapsed
                )
                stale = stale or (due and not _is_waiting(release))
            if stale:
                if drop_outvoted(release):
                    release.settled = 0.0
                set_prior(release, x, y)
                refit(release, fit, pool, draws)
                # Refits grow rarer as each reading adds less, which bounds their cost.
                growth = 0.1 if release.settled else 0.04 if release.detected else 0.2
                release.refit_readings = release.readings + min(growth * release.readings, 500.0)
                release.refit_elapsed = release.elapsed + 2.0 * growth * abs(release.elapsed)
            if stale or (release.settled and _has_moved(release)):
                if release.settled:
                    draw_gaussian(release, tracker, draws)
                summarise(release, draws, table)

            repairs += health == REPAIRED
            if not nis < math.inf:
                innovation = nis = math.nan
            out[_NIS], out[_EXPECTED] = nis, value - innovation
            out[_EXPECTED_SD] = math.sqrt(innovation**2 / nis if nis != 0.0 else release.noise)
            out[_QUALITY] = _OK if release.settled else _WARMING_UP
            if math.isnan(value) or (doubted and not stale):
                out[_QUALITY] = _DEGRADED
            if anew:
                out[_QUALITY] = _RESET
            if _report(release, well, tracker, out):
                break
            anew = True
    return repairs
