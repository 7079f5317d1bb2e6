"""Strong tracking as primitives: widen the covariance when innovations outgrow it.

transform_covariance(covariance, jacobian, work)        # A P A', without Q; move the mean
... innovation = z - h(mean)
factor = fading_factor(memory, innovation, covariance, H, Q, R, 0.95, 2.0)
fade(covariance, factor, ceiling, Q)                    # now the predicted covariance
update(...)
"""

import math

from kalmon.filters.algebra import Array, variance_along
from kalmon.filters.jit import primitive


@primitive
def fading_factor(
    memory: Array,
    innovation: Array,
    propagated: Array,
    sensitivity: Array,
    process_noise: Array,
    noise: Array,
    forgetting: float,
    softening: float,
) -> float:
    """The factor, 1 or more, by which A P A' (`propagated`) falls short of the innovations (m,).

    `memory` (m,) is state: each channel's recent squared innovation, zero at the start. NaN
    channels are skipped. Each channel counts in units of its own noise. A larger `softening`
    fades less often. The factor often exceeds 1 on quiet data, so it is no alarm.
    """
    excess = explained = 0.0
    for i in range(len(innovation)):
        square = innovation[i] * innovation[i]
        if math.isfinite(square):
            if memory[i] > 0.0:
                square = (forgetting * memory[i] + square) / (1.0 + forgetting)
            memory[i] = square
            added = variance_along(process_noise, sensitivity[i])
            carried = variance_along(propagated, sensitivity[i])
            unit = added + noise[i, i] if added + noise[i, i] > 0.0 else carried
            if unit > 0.0:
                excess += (square - added - softening * noise[i, i]) / unit
                explained += carried / unit
    return excess / explained if excess > explained > 0.0 else 1.0


@primitive
def fade(covariance: Array, factor: float, ceiling: Array, process_noise: Array) -> None:
    """P ← factor · P + Q, where fading lifts no variance past its `ceiling` (n,).

    A ceiling of zero exempts a state. Correlations are kept, so P stays positive.
    """
    n = len(covariance)
    for i in range(n):
        if factor > 1.0 and 0.0 < covariance[i, i] < ceiling[i]:
            scale = math.sqrt(min(factor, ceiling[i] / covariance[i, i]))
            for j in range(n):
                covariance[i, j] *= scale
                covariance[j, i] *= scale
    for i in range(n):
        for j in range(n):
            covariance[i, j] += process_noise[i, j]
