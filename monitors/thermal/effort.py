"""Where the default model's core settles, given the heart rate and what it has done so far."""

import math

from kalmon.filters.jit import primitive
from kalmon.monitors.batch import Floats
from kalmon.monitors.thermal import inputs as column

REFERENCE_BPM = 120.0
Numbers = tuple[float, ...]

# Among people below this heart rate, a higher one does not mean a hotter core.
_LIGHT_WORK_BPM = 100.0
# The starting heart rate and the recovery are trusted only as far as they were seen in fitting.
_LOWEST_START_BPM, _HIGHEST_START_BPM, _FULL_RECOVERY_BPM = 75.0, 150.0, 30.0
_SMOOTHING_MIN = 3.0

EFFORT_STATE = 4
START_BPM, _SMOOTH_BPM, _PEAK_BPM, _RECOVERY_BPM = range(
    column.INPUT_STATE, column.INPUT_STATE + EFFORT_STATE
)


@primitive
def restart(row: Floats, bpm: float) -> None:
    row[START_BPM] = min(max(bpm, _LOWEST_START_BPM), _HIGHEST_START_BPM)
    row[_SMOOTH_BPM], row[_PEAK_BPM], row[_RECOVERY_BPM] = bpm, bpm, 0.0


@primitive
def follow(row: Floats, given: Floats) -> None:
    """Keep the starting heart rate, and the deepest fall from a peak, which marks breaks."""
    bpm, age, elapsed = given[column.BPM], given[column.HELD_AGE_MIN], given[column.ELAPSED_MIN]
    if given[column.BPM_AGE_MIN] > 0:
        return
    # The start is the lowest of three minutes, since a spike there would hide every later rise.
    if age == math.inf or elapsed < 0.9 or (elapsed < 2.9 and bpm < row[START_BPM]):
        restart(row, bpm)
        return
    row[_SMOOTH_BPM] = bpm + (row[_SMOOTH_BPM] - bpm) * math.exp(-age / _SMOOTHING_MIN)
    row[_PEAK_BPM] = max(row[_PEAK_BPM], row[_SMOOTH_BPM])
    fall = min(row[_PEAK_BPM] - row[_SMOOTH_BPM], _FULL_RECOVERY_BPM)
    row[_RECOVERY_BPM] = max(row[_RECOVERY_BPM], fall)


@primitive
def steady_core(level: Numbers, row: Floats, bpm: float, skin: float) -> tuple[float, float]:
    """The level that this effort leads to, and the variance that guessing it adds."""
    core, per_bpm, per_rise, per_recovery, skin_gain, skin_reference, skin_low, skin_high = level
    core += per_bpm * (max(bpm, _LIGHT_WORK_BPM) - REFERENCE_BPM)
    core += per_rise * (bpm - row[START_BPM]) - per_recovery * row[_RECOVERY_BPM]
    # Trials hold nobody who rests for long, and stop people who pass 39 °C. So no fit learns
    # either end: this ceiling and this floor are precautions.
    core = min(max(core, 36.9), 36.9 + 0.03 * max(bpm - 60.0, 0.0))
    if not math.isnan(skin):
        core += skin_gain * (min(max(skin, skin_low), skin_high) - skin_reference)
    beyond = min(bpm, 200.0) - 175.0
    raised = max(39.1 + (0.05 if beyond > 0 else 0.1) * beyond - core, 0.0)
    return core + raised, min(0.5 * raised, 0.4) ** 2
