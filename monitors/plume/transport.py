"""Closed solutions of the advection-dispersion equation with first-order decay.

Each is arranged around the one Gaussian factor that all its terms share, so that nothing
overflows at a large Péclet number and nothing is singular at zero decay.
"""

import math
from typing import NamedTuple

from kalmon.filters.jit import primitive

# In the order of `Source` and `Boundary` in the schema.
SLUG, CONTINUOUS, FLUSH = 0.0, 1.0, 2.0
FLUX_INLET, FIXED_INLET, OPEN = 0.0, 1.0, 2.0

_ROOT_PI = math.sqrt(math.pi)
_NEGLIGIBLE = -50.0


class Plume(NamedTuple):
    """A release and the flow that carries it, in metres, seconds and mg/L."""

    source: float
    boundary: float
    duration: float
    """How long a continuous source lasts; may be infinite."""
    strength: float
    """A slug's mass per pore area (per pore thickness in two dimensions), else a concentration."""
    velocity: float
    dispersion: float
    decay: float
    transverse_dispersion: float
    """Zero in one dimension."""
    transverse_velocity: float


@primitive
def _scaled_erfc(x: float) -> float:
    """exp(x²) erfc(x), for x ≥ 0."""
    if x < 12.0:
        return math.exp(x * x) * math.erfc(x)
    h = 0.5 / (x * x)
    return (1 - h * (1 - 3 * h * (1 - 5 * h * (1 - 7 * h * (1 - 9 * h))))) / (x * _ROOT_PI)


@primitive
def path(plume: Plume, x: float, y: float) -> tuple[float, float, float]:
    """The distance, the speed of the decaying front, and the exponent of the steady loss.

    In two dimensions the cross-flow axis is stretched until dispersion is the same both ways.
    """
    distance, speed_squared, along = abs(x), plume.velocity**2, plume.velocity * x
    if plume.transverse_dispersion > 0.0:
        stretch = plume.dispersion / plume.transverse_dispersion
        distance = math.sqrt(x * x + stretch * y * y)
        speed_squared += stretch * plume.transverse_velocity**2
        along += stretch * plume.transverse_velocity * y
    speed = math.sqrt(speed_squared + 4.0 * plume.decay * plume.dispersion)
    return distance, speed, (along - speed * distance) / (2.0 * plume.dispersion)


@primitive
def _response(
    plume: Plume, x: float, speed: float, loss: float, t: float, sustained: bool
) -> float:
    """The response to a unit slug, or to a unit source that stays on, given a `path`."""
    if t <= 0.0:
        return 0.0
    v, dispersion = plume.velocity, plume.dispersion
    width = math.sqrt(4.0 * dispersion * t)
    ahead = (x - speed * t) / width
    exponent = loss - ahead * ahead
    if exponent < _NEGLIGIBLE and (ahead > 0.0 or not sustained):
        return 0.0
    bell = math.exp(exponent) if exponent >= _NEGLIGIBLE else 0.0
    mirror = (x + v * t) / width
    if not sustained:
        if plume.transverse_dispersion > 0.0:
            return bell / (4.0 * math.pi * t * math.sqrt(dispersion * plume.transverse_dispersion))
        if plume.boundary == FLUX_INLET:
            return bell * (2.0 / (_ROOT_PI * width) - 0.5 * v / dispersion * _scaled_erfc(mirror))
        return bell / (_ROOT_PI * width) * (x / (v * t) if plume.boundary == FIXED_INLET else 1.0)

    front = math.exp(loss) * math.erfc(ahead)
    if plume.transverse_dispersion > 0.0:
        # A point source, far from it in dispersivities. It is cut off within one of them.
        return 0.5 * front / math.sqrt(max(x, dispersion / speed))
    decayed = (x + speed * t) / width
    echo = _scaled_erfc(decayed) if bell > 0.0 else 0.0
    if plume.boundary == FIXED_INLET:
        return 0.5 * (front + bell * echo)
    if plume.boundary == OPEN:
        return 0.5 * v / speed * (front - bell * echo)
    if bell > 0.0:
        plain = _scaled_erfc(mirror)
        if abs(decayed - mirror) > 1e-4 * (1.0 + mirror):
            slope = (echo - plain) / (decayed - mirror)
        else:
            slope = decayed * echo + mirror * plain - 2.0 / _ROOT_PI
        front -= bell * (plain + (v + speed) * t / width * slope)
    return v / (v + speed) * front


@primitive
def concentration(plume: Plume, x: float, y: float, t: float) -> float:
    """At x along the flow and y across it, t seconds after the release."""
    flush = plume.source == FLUSH
    upstream = x < 0.0 and plume.boundary != OPEN and plume.transverse_dispersion == 0.0
    if flush:
        # What stays behind decays alike everywhere, so the clean front moves as if nothing did.
        loss = min(plume.velocity * x / plume.dispersion, 0.0)
        clean = 0.0 if upstream else _response(plume, abs(x), plume.velocity, loss, t, flush)
        if clean >= 1.0:
            return 0.0
        return plume.strength * math.exp(-plume.decay * max(t, 0.0)) * (1.0 - clean)
    if upstream:
        return 0.0
    sustained = plume.source == CONTINUOUS
    distance, speed, loss = path(plume, x, y)
    share = _response(plume, distance, speed, loss, t, sustained)
    if sustained and t > plume.duration:
        share -= _response(plume, distance, speed, loss, t - plume.duration, sustained)
    return plume.strength * share
