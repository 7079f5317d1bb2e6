"""The measurement update: every order's phasor from one cycle of samples.

This is the Kalman update in information form, for phasors that hold still through the cycle.
The information matrix depends only on the period, so the phases share it. In the Hartley basis
(cos + sin, orders -H to H) about the cycle's centre it is real, Toeplitz and known in closed
form, and so near a multiple of the identity that a few conjugate-gradient steps solve it.
"""

import math

import numpy as np

from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Floats
from kalmon.monitors.grid.samples import Wave
from kalmon.monitors.grid.state import MAX_ORDER, Phasors

_RELATIVE_TOLERANCE = 1e-6
_MAX_STEPS = 20


@primitive
def turn(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@primitive
def power(phasor: complex) -> float:
    return phasor.real * phasor.real + phasor.imag * phasor.imag


@primitive
def whole(period: float) -> int:
    """The samples in a cycle."""
    return int(period + 0.5)


@kernel
def fit_cycle(wave: Wave, end: int, period: float, orders: int, spectra: Phasors) -> None:
    """spectra (channels, ·) ← the cycle of `wave` (channels, ·) before `end`, at its centre."""
    length = whole(period)
    orders = min(orders, (length - 1) // 2)
    step = 2 * math.pi / period
    size = 2 * orders + 1
    sums = _project(wave, end - length, length, step, orders)
    information = np.empty(2 * size - 1)
    _fill_information(length, step, information)
    work = np.empty((4, size))
    for channel in range(len(wave)):
        for order in range(orders + 1):
            even, odd = sums[0, channel, order], sums[1, channel, order]
            work[1, orders + order], work[1, orders - order] = even + odd, even - odd
        _solve(information, work[0], work[1], work[2], work[3])
        spectra[channel, 0] = work[0, orders]
        for order in range(1, MAX_ORDER + 1):
            spectra[channel, order] = 0.0
        for order in range(1, orders + 1):
            up, down = work[0, orders + order], work[0, orders - order]
            spectra[channel, order] = complex(up + down, down - up) * math.sqrt(0.5)


@kernel
def _project(wave: Wave, start: int, length: int, step: float, orders: int) -> Floats:
    """(2, channels, orders + 1) sums of the samples times each cosine and sine."""
    count = orders + 1
    sums = np.zeros((2, len(wave), count))
    basis = np.empty((4, count))
    cos, sin, step_cos, step_sin = basis[0], basis[1], basis[2], basis[3]
    first, stride = turn(step * (1.0 if length % 2 else 0.5)), turn(step)
    here = onward = 1.0 + 0.0j
    for order in range(count):
        cos[order], sin[order] = here.real, here.imag
        step_cos[order], step_sin[order] = onward.real, onward.imag
        here, onward = here * first, onward * stride
        if length % 2:
            for channel in range(len(wave)):
                sums[0, channel, order] = wave[channel, start + length // 2]
    # Samples on either side of the centre share a cosine, and a sine but for its sign.
    for k in range(length // 2):
        for channel in range(len(wave)):
            late = np.float64(wave[channel, start + (length + 1) // 2 + k])
            early = np.float64(wave[channel, start + length // 2 - 1 - k])
            for order in range(count):
                sums[0, channel, order] += (late + early) * cos[order]
                sums[1, channel, order] += (late - early) * sin[order]
        for order in range(count):
            c, s = cos[order], sin[order]
            cos[order] = c * step_cos[order] - s * step_sin[order]
            sin[order] = s * step_cos[order] + c * step_sin[order]
    return sums


@primitive
def _fill_information(length: int, step: float, diagonals: Floats) -> None:
    """The matrix's diagonals, with the main one in the middle: a Dirichlet kernel."""
    middle = len(diagonals) // 2
    diagonals[middle] = length
    wide, narrow = turn(length * step / 2), turn(step / 2)
    above, below = wide, narrow
    for distance in range(1, middle + 1):
        diagonals[middle - distance] = diagonals[middle + distance] = above.imag / below.imag
        above, below = above * wide, below * narrow


@primitive
def _solve(
    diagonals: Floats, solution: Floats, residual: Floats, direction: Floats, image: Floats
) -> None:
    """Conjugate gradients. `residual` comes in as the right-hand side."""
    size = len(solution)
    remaining = 0.0
    for i in range(size):
        solution[i], direction[i] = 0.0, residual[i]
        remaining += residual[i] * residual[i]
    enough = remaining * _RELATIVE_TOLERANCE**2
    for _ in range(_MAX_STEPS):
        if remaining <= enough:
            break
        _multiply(diagonals, direction, image)
        curvature = 0.0
        for i in range(size):
            curvature += direction[i] * image[i]
        stride, before, remaining = remaining / curvature, remaining, 0.0
        for i in range(size):
            solution[i] += stride * direction[i]
            residual[i] -= stride * image[i]
            remaining += residual[i] * residual[i]
        for i in range(size):
            direction[i] = residual[i] + remaining / before * direction[i]


@primitive
def _multiply(diagonals: Floats, vector: Floats, image: Floats) -> None:
    """By columns, two at a time, since a sum along a row cannot use vector instructions."""
    size = len(vector)
    for i in range(size):
        image[i] = vector[size - 1] * diagonals[i]
    for j in range(0, size - 1, 2):
        columns, one, other = diagonals[size - 2 - j :], vector[j], vector[j + 1]
        for i in range(size):
            image[i] += one * columns[i + 1] + other * columns[i]
