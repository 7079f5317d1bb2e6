"""What is stored of one release, as named fields over its row of floats."""

from typing import Any

import numpy as np

STATE_VERSION = 1

WELLS = 16
"""Wells with a bias of their own. Any more share the last."""
BINS = 96
DRAWS = 40
"""The least and the greatest of this many draws bound a 95% interval."""

# The unknowns. Péclet and Damköhler numbers and the height refer to the farthest well.
UNKNOWNS = 6
LOG_VELOCITY, LOG_PECLET, DAMKOHLER, LOG_HEIGHT, LOG_ANISOTROPY, HEADING = range(UNKNOWNS)

# A bin sums up consecutive readings of one place: their means and centred sums of products.
BIN_FIELDS = 9
WELL, X, Y, COUNT, TIME, VALUE, TIME_TIME, TIME_VALUE, VALUE_VALUE = range(BIN_FIELDS)

SITE = (
    "source",
    "source_mg_l",
    "source_duration_s",
    "receptor_distance_m",
    "receptor_offset_m",
    "limit_mg_l",
    "release_time",
    "source_mass_g_m2",
    "source_mass_g_m",
    "horizon_s",
    "boundary",
    "dimensions",
    "velocity_guess_m_s",
    "velocity_guess_factor",
)
"""The settings of a site, NaN where not given."""
SITE_FIELDS = len(SITE)
TOLD_FIELDS = 6
"""This many of the first may also come in readings."""

SUMMARY = (
    "velocity_m_s",
    "dispersion_m2_s",
    "decay_per_s",
    "transverse_velocity_m_s",
    "transverse_dispersion_m2_s",
)
SUMMARY_FIELDS = 2 * len(SUMMARY)
"""Each with its sd."""
FORECAST = tuple(
    name
    for stem, unit in (("receptor_peak", "mg_l"), ("receptor_arrival", "s"))
    for name in (f"{stem}_{unit}", f"{stem}_{unit}_sd", f"{stem}_low_{unit}", f"{stem}_high_{unit}")
)
FORECAST_FIELDS = len(FORECAST)

_SCALARS = (
    # The clock: Unix time of the release, and the latest time since.
    "origin",
    "elapsed",
    # What the last refit took the site to be.
    "kind",
    "planar",
    "strength",
    "reach",
    "scale",
    # Variances: of a reading, and of white noise that would mislead as much as the residuals do.
    "noise",
    "effective_noise",
    # The residuals' serial correlation.
    "streak",
    # Whether the posterior is Gaussian, so that the filter can carry it, and whether a plume shows.
    "settled",
    "detected",
    # When to refit and when to search afresh.
    "readings",
    "refit_readings",
    "refit_elapsed",
    "search_readings",
    "search_noise",
    "wells",
    "used_bins",
)
_ARRAYS = {
    "told": (TOLD_FIELDS,),
    "well_x": (WELLS,),
    "well_y": (WELLS,),
    "roughness": (WELLS,),
    # After a surprise, the time until which refits wait for that well's next reading; else 0.
    "suspect": (WELLS,),
    # Given z, the biases are independent: `bias + bias_slope · (z - best)`, with this variance.
    "bias": (WELLS,),
    "bias_slope": (WELLS, UNKNOWNS),
    "bias_variance": (WELLS,),
    "bins": (BINS, BIN_FIELDS),
    # The unknowns are `centre + spread * z`, and z has a standard normal prior.
    "centre": (UNKNOWNS,),
    "spread": (UNKNOWNS,),
    "best": (UNKNOWNS,),
    "covariance": (UNKNOWNS, UNKNOWNS),
    "forecast_from": (UNKNOWNS,),
    "summary": (SUMMARY_FIELDS,),
    "forecast": (FORECAST_FIELDS,),
    # For each draw, when the receptor goes above the limit and when it is back below.
    "above_from": (DRAWS,),
    "above_until": (DRAWS,),
}
RELEASE = np.dtype(
    [(name, np.float64) for name in (*SITE, *_SCALARS)]
    + [(name, np.float64, shape) for name, shape in _ARRAYS.items()]
)
RELEASE_SIZE = RELEASE.itemsize // 8

Release = Any
"""A record of the type `RELEASE`, whose fields are attributes in compiled code."""
