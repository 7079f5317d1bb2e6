"""The records that the kernels share: a feeder's state, a block's facts, a phase's result.

Times are counted in samples since the feeder's last restart. A phasor is an RMS value, and a
spectrum is (MAX_ORDER + 1,) phasors, of which the first is the DC offset.
"""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

LAYOUT_VERSION = 1

MAX_ORDER = 50
MIN_HZ, MAX_HZ = 45.0, 65.0
# One to 50 kHz, with room for 16 samples a cycle at 60 Hz and 1,024 at 50 Hz.
MIN_RATE_HZ, MAX_RATE_HZ = 950.0, 51_500.0
MAX_CYCLES = 12
RECENT_SAMPLES = 1152
COARSE_SAMPLES = 192

VOLTAGE, CURRENT = 0, 1
"""The sources of timing, as rows of `coarse`."""
TIMING = cast(int, np.int64(3))  # For a plain constant, numba compiles each callee once more.
"""The timing phasor's place after the three phases, in `age`, `tested` and `surprises`."""

# The position of each in NOTICES. Where several apply, the last is reported.
NOTICES = (None, "dead", "clipped", "missing", "gap", "overlap", "restart")
NONE, DEAD, CLIPPED, MISSING, GAP, OVERLAP, RESTART = range(7)

Record = Any
Records = NDArray[np.void]
Phasors = NDArray[np.complex128]

# Single precision halves the two large members, and is as fine as the samples are.
FEEDER = np.dtype(
    [
        # The stream
        ("rate_hz", "f8"),
        ("nominal_hz", "f8"),
        ("phases", "i8"),
        ("has_voltage", "i8"),
        ("count", "i8"),
        ("lead_s", "f8"),  # from the last block's time to the next sample
        ("jitter_s", "f8"),
        ("missing_run", "i8", 4),
        ("recent", "f4", (4, RECENT_SAMPLES)),  # the currents, then the voltage
        # Timing
        ("decimation", "i8"),
        ("coarse", "f4", (2, COARSE_SAMPLES)),
        ("source", "i8"),
        ("started", "i8"),
        ("locked", "i8"),
        ("searched_to", "i8"),
        ("live_cycles", "i8"),  # in a row, on any phase
        ("period", "f8"),
        ("frequency_sd_hz", "f8"),
        ("timing_noise", "f8"),
        ("timing", "c16", MAX_CYCLES),
        # The window: rings in which `cycles % MAX_CYCLES` is written next
        ("cycles", "i8"),
        ("cycle_end", "i8"),
        ("centres", "f8", MAX_CYCLES),
        ("spectra", "c8", (3, MAX_CYCLES, MAX_ORDER + 1)),
        ("age", "i8", 4),  # cycles since the last change
        ("tested", "i8", 4),
        ("surprises", "f8", (4, MAX_CYCLES)),
        ("noise", "f8", (3, MAX_ORDER + 1)),  # the variance of one cycle's phasors
        # The amplitudes of full windows. In place of the offset: the fundamental, free to lag.
        ("smoothed", "f8", (3, MAX_ORDER + 1)),
        ("smoothed_cycles", "i8", 3),
        ("nis", "f8", 3),
        ("clipped_for", "i8", 3),
        # Demand, which outlives a restart
        ("demand_s", "f8"),
        ("demand_a", "f8", 3),
        ("peak_demand_a", "f8"),
        # The reference current
        ("angle", "f8"),
        ("rotation", "f8"),
        ("steady", "c16"),
        ("steady_variance", "f8"),
        ("reference_squares", "f8", 3),
        ("reference_count", "i8"),
        ("reference_rms_a", "f8", 3),
    ]
)

BLOCK = np.dtype(
    [
        ("slot", "i8"),
        ("gap_s", "f8"),
        ("rate_hz", "f8"),
        ("nominal_hz", "f8"),
        ("full_scale_a", "f8"),
        ("length", "i8"),
        ("phases", "i8"),
        ("voltages", "i8"),
        ("current_at", "i8"),  # where its samples start in the batch's
        ("voltage_at", "i8"),
        ("result_at", "i8"),
    ]
)

RESULT = np.dtype(
    [
        ("spectrum", "c16", MAX_ORDER + 1),
        ("variance", "f8", MAX_ORDER + 1),  # of each amplitude
        ("orders", "i8"),
        ("cycles", "i8"),  # 0 before the first whole cycle
        ("frequency_hz", "f8"),
        ("frequency_sd_hz", "f8"),
        ("nominal_hz", "f8"),
        ("reference_rms_a", "f8"),
        ("peak_demand_a", "f8"),
        ("nis", "f8"),
        ("skipped", "i8"),  # samples that overlapped the last block
        ("quality", "i8"),
        ("notice", "i8"),
        ("dead", "i8"),
        ("clipped", "i8"),
    ]
)
