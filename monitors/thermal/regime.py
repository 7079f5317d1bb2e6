"""Whether a person works or rests: as their readings say, or else as their heart rate suggests."""

import math

import numpy as np

from kalmon.filters.jit import kernel
from kalmon.monitors.batch import Floats, Ints, Readings
from kalmon.monitors.thermal.inputs import BPM, GAP_MIN, INPUT_STATE

# The positions of the choices in a reading's `activity`.
WORK, REST = 0, 1

_STATED, _PEAK_BPM = INPUT_STATE, INPUT_STATE + 1
REGIME_STATE = 2

_RECOVERY_BPM = 20.0
_PEAK_MEMORY_MIN = 30.0


def regimes(state: Floats, readings: Readings, inputs: Floats) -> Ints:
    """WORK or REST for each reading. A stated activity holds until another is stated."""
    out = np.empty(len(readings), dtype=np.int64)
    _regimes(state, readings.slot, readings["activity"], inputs, out)
    return out


@kernel
def _regimes(state: Floats, slot: Ints, activity: Floats, inputs: Floats, out: Ints) -> None:
    for i in range(len(slot)):
        row, bpm, gap = state[slot[i]], inputs[i, BPM], inputs[i, GAP_MIN]
        if math.isnan(gap):
            row[_STATED], row[_PEAK_BPM], gap = math.nan, bpm, 0.0
        row[_PEAK_BPM] = bpm + max(row[_PEAK_BPM] - bpm, 0.0) * math.exp(-gap / _PEAK_MEMORY_MIN)
        if not math.isnan(activity[i]):
            row[_STATED] = activity[i]
        if math.isnan(row[_STATED]):
            out[i] = REST if bpm < row[_PEAK_BPM] - _RECOVERY_BPM else WORK
        else:
            out[i] = REST if row[_STATED] == REST else WORK
