"""The compiled pass of `phase.CarrierTracker`, for p polarisations (one or two).

A received symbol is exp(jψ) U a + noise, with ψ = phase + j·loss and U a unitary Jones matrix
[[A, B], [-B*, A*]]. The complex filters run on their real and imaginary parts.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from kalmon.filters.algebra import Array, predict, update_scalar, workspace, wrap_angle
from kalmon.filters.jit import kernel, primitive
from kalmon.filters.views import matrix

Symbols = NDArray[np.complex128]

# A state row: (phase, loss, frequency) and their covariance; A and B and theirs; the factor on the
# process noise and the sums that adapt it; then the latest corrections to ψ, newest first.
COVARIANCE, JONES, JONES_COVARIANCE, SCALE, COUNT, EXCESS, EXPECTED, RECENT = (
    3, 12, 16, 32, 33, 34, 35, 36,
)  # fmt: skip


@primitive
def _rotate(jones: Array, x: complex, y: complex, sign: float) -> tuple[complex, complex]:
    """U (x, y), or its inverse for a sign of -1."""
    a, b = complex(jones[0], sign * jones[1]), sign * complex(jones[2], jones[3])
    return a * x + b * y, a.conjugate() * y - b.conjugate() * x


@primitive
def _decide(value: complex, pilot: complex, constellation: Symbols) -> complex:
    if not cmath.isnan(pilot):
        return pilot
    best, least = constellation[0], math.inf
    for point in constellation:
        distance = (value.real - point.real) ** 2 + (value.imag - point.imag) ** 2
        if distance < least:
            best, least = point, distance
    return complex(best)


@primitive
def _update_jones(state: Array, channel: int, seen: float, noise: float, work: Array) -> None:
    """One real channel of the linear filter, whose sensitivities stand in work[2]."""
    jones, row = state[JONES:JONES_COVARIANCE], work[2, channel][:4]
    for i in range(4):
        seen -= row[i] * jones[i]
    update_scalar(jones, matrix(state, JONES_COVARIANCE, 4, 4), row, seen, noise, math.inf, work)


@primitive
def _follow_polarisation(
    state: Array, x: complex, y: complex, sent_x: complex, sent_y: complex, r: float, work: Array
) -> None:
    # The decisions are the regressors. Noisy received symbols in their place would shrink U.
    unit = work[3, 0]
    for i in range(4):
        for j in range(4):
            unit[j] = 1.0 if i == j else 0.0
        along_x, along_y = _rotate(unit, sent_x, sent_y, 1.0)
        work[2, 0, i], work[2, 1, i] = along_x.real, along_x.imag
        work[2, 2, i], work[2, 3, i] = along_y.real, along_y.imag
    for channel, seen in enumerate((x.real, x.imag, y.real, y.imag)):
        _update_jones(state, channel, seen, r, work)
    # U stays unitary, so that any loss is the carrier filter's alone.
    length = 0.0
    for i in range(JONES, JONES_COVARIANCE):
        length += state[i] ** 2
    for i in range(JONES, JONES_COVARIANCE):
        state[i] /= math.sqrt(length)


@primitive
def _adapt(state: Array, excess: float, expected: float, every: int) -> None:
    """Match the innovations' power (eqs. 25, 26), within bounds that one odd block cannot break."""
    state[COUNT] += 1.0
    state[EXCESS] += excess
    state[EXPECTED] += expected
    if state[COUNT] >= every:
        ratio = min(max(state[EXCESS] / state[EXPECTED], 0.5), 4.0)
        state[SCALE] = min(max(state[SCALE] * ratio, 1e-4), 1e4)
        state[COUNT] = state[EXCESS] = state[EXPECTED] = 0.0


@primitive
def _decision_lag(state: Array) -> complex:
    """How far the mean of the last N estimates (eq. 35), moved on to now, trails the newest."""
    window = (len(state) - RECENT) // 2
    lag = 0j
    for i in range(window - 1):
        correction = complex(state[RECENT + 2 * i], state[RECENT + 2 * i + 1])
        lag += correction * (window - 1 - i) / window
    return lag


@kernel
def track(
    state: Array,
    received: Symbols,
    pilots: Symbols,
    constellation: Symbols,
    noise: float,
    drifts: Array,
    adapt_every: int,
    gate: float,
    decisions: Symbols,
    report: Array,
) -> None:
    """Run over received (k, p). `drifts` are the variances a symbol of phase, loss and U.

    Fills `decisions` (k, p) and `report` (k, 6): phase, its variance, loss, frequency, nis and
    log-likelihood. Both keep what they held where there is nothing to say.
    """
    work, models = workspace(4, 4), np.zeros((3, 3, 3))
    transition, process_noise, axes = models[0], models[1], models[2]
    for i in range(3):
        transition[i, i] = axes[i, i] = 1.0
    transition[0, 2] = 1.0
    mean, covariance = state[:COVARIANCE], matrix(state, COVARIANCE, 3, 3)
    jones, dual = state[JONES:JONES_COVARIANCE], received.shape[1] == 2
    for k in range(len(received)):
        for i in range(2):
            process_noise[i, i] = state[SCALE] * drifts[i]
        predict(mean, covariance, transition, process_noise, work)
        for i in range(4):
            state[JONES_COVARIANCE + 5 * i] += drifts[2]
        phase, loss = mean[0], mean[1]
        undo = cmath.exp(complex(loss, -phase))
        raw_x, raw_y = received[k, 0], received[k, 1] if dual else 0j
        x, y = _rotate(jones, raw_x * undo, raw_y * undo, -1.0)
        if cmath.isfinite(x + y):
            back = cmath.exp(1j * _decision_lag(state))
            sent_x = _decide(x * back, pilots[k, 0], constellation)
            sent_y = _decide(y * back, pilots[k, 1], constellation) if dual else 0j
            decisions[k, 0] = sent_x
            if dual:
                decisions[k, 1] = sent_y
            power = abs(sent_x) ** 2 + abs(sent_y) ** 2
            # Dividing by the Jacobian j d exp(jψ) leaves a direct reading of the error in ψ.
            error = -1j * ((x * sent_x.conjugate() + y * sent_y.conjugate()) * (1 / power) - 1)
            variance = 0.5 * noise * math.exp(2 * loss) / power
            spreads = covariance[0, 0] + variance, covariance[1, 1] + variance
            nis = error.real**2 / spreads[0] + error.imag**2 / spreads[1]
            report[k, 4] = nis
            report[k, 5] = -0.5 * (nis + math.log(4 * math.pi**2 * spreads[0] * spreads[1]))
            if nis <= gate:
                # Past this the linearisation means nothing, and one spike would lose the lock.
                if abs(error) > 2.0:
                    error *= 2.0 / abs(error)
                if adapt_every:
                    expected = power * (covariance[0, 0] + covariance[1, 1])
                    _adapt(state, power * (abs(error) ** 2 - 2 * variance), expected, adapt_every)
                update_scalar(mean, covariance, axes[0], error.real, variance, math.inf, work)
                update_scalar(mean, covariance, axes[1], error.imag, variance, math.inf, work)
                if dual:
                    undo = cmath.exp(complex(mean[1], -mean[0]))
                    x, y = raw_x * undo, raw_y * undo
                    _follow_polarisation(state, x, y, sent_x, sent_y, variance * power, work)
        for i in range(len(state) - 1, RECENT + 1, -1):
            state[i] = state[i - 2]
        state[RECENT], state[RECENT + 1] = mean[0] - phase, mean[1] - loss
        mean[0] = wrap_angle(mean[0])
        report[k, 0], report[k, 1] = mean[0], covariance[0, 0]
        report[k, 2], report[k, 3] = mean[1], mean[2]
