"""What a thermal model provides, and the outputs that follow from it."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from kalmon.filters.algebra import DIVERGED, SOUND, probability_above
from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Estimates, Floats, Readings
from kalmon.monitors.schema import Quality
from kalmon.monitors.thermal.inputs import BPM, BPM_AGE_MIN, ELAPSED_MIN, MEASURED, MEASURED_BEFORE
from kalmon.monitors.thermal.schema import ThermalOptions

FORECAST_MIN = 20.0
HORIZON_MIN = 120.0
_WARM_UP_MIN = 10.0

# The rows of a track. HEALTH is what `check` found.
CORE, CORE_SD, FORECAST, FORECAST_SD, TIME_TO_LIMIT, NIS, HEALTH = range(7)

_OK, _WARMING_UP, _DEGRADED, _RESET = map(int, Quality)


class Parameters(BaseModel):
    """Plain data from a model file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ThermalModel(Parameters, ABC):
    """A way from the inputs to core temperature. Its state follows the inputs' in each row."""

    state_size: ClassVar[int]

    @abstractmethod
    def run(
        self, state: Floats, readings: Readings, inputs: Floats, limit_c: float, track: Floats
    ) -> None:
        """Fill a column of the track for each reading. A NaN limit asks for no forecasts."""


def empty_track(count: int) -> Floats:
    return np.empty((HEALTH + 1, count))


@primitive
def minutes_to_limit(core: float, steady: float, lag_min: float, limit: float) -> float:
    """When a first-order approach to `steady` reaches the limit; NaN if past the horizon."""
    if core >= limit:
        return 0.0
    if steady <= limit:
        return math.nan
    minutes = lag_min * math.log((steady - core) / (steady - limit))
    return minutes if minutes <= HORIZON_MIN else math.nan


def estimates(track: Floats, inputs: Floats, options: ThermalOptions) -> Estimates:
    risk = np.empty((5, len(inputs)))
    quality = np.empty(len(inputs), dtype=np.uint8)
    resting = float(options.resting_core_temp_c), float(options.resting_heart_rate_bpm)
    _assess(track, inputs, *resting, risk, quality)
    columns = {
        "core_temp_c": track[CORE],
        "core_temp_c_sd": track[CORE_SD],
        "core_temp_forecast_c": track[FORECAST],
        "core_temp_forecast_c_sd": track[FORECAST_SD],
        "strain_index": risk[0],
        "strain_index_sd": risk[1],
        "above_38_0_probability": risk[2],
        "above_38_5_probability": risk[3],
        "above_39_0_probability": risk[4],
        "time_to_limit_min": track[TIME_TO_LIMIT],
    }
    return Estimates(columns, quality, track[NIS], int(np.count_nonzero(track[HEALTH] != SOUND)))


@kernel
def _assess(
    track: Floats,
    inputs: Floats,
    resting_c: float,
    resting_bpm: float,
    risk: Floats,
    quality: NDArray[np.uint8],
) -> None:
    per_degree, per_bpm = 5 / (39.5 - resting_c), 5 / (180 - resting_bpm)
    for i in range(len(inputs)):
        core, sd, given = track[CORE, i], track[CORE_SD, i], inputs[i]
        strain = per_degree * (core - resting_c) + per_bpm * (given[BPM] - resting_bpm)
        risk[0, i], risk[1, i] = min(max(strain, 0.0), 10.0), per_degree * sd
        for level in range(3):
            risk[2 + level, i] = probability_above(core, sd * sd, 38.0 + 0.5 * level)
        measured = not math.isnan(given[MEASURED])
        if track[HEALTH, i] == DIVERGED:
            quality[i] = _RESET
        elif given[BPM_AGE_MIN] >= 1 and not measured:
            quality[i] = _DEGRADED
        elif given[ELAPSED_MIN] < _WARM_UP_MIN and not (measured or given[MEASURED_BEFORE]):
            quality[i] = _WARMING_UP
        else:
            quality[i] = _OK
