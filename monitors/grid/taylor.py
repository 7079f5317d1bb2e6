"""Chapter 5's Taylor-Kalman filter: the fundamental's envelope with its first two derivatives.

The chapter expands the envelope about the stream's first sample, and so freezes as time grows.
Here the expansion moves on with each sample, and every phasor turns with the carrier.

A state is (orders + 3,) complex: the DC offset, each order's phasor, and the two derivatives per
unit of the envelope's bandwidth. A sample measures the sum of the phasors' real parts. Noises are
over a sample's variance, so the gain depends on no signal, and phases and feeders share it.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from kalmon.filters import algebra
from kalmon.filters.jit import kernel
from kalmon.monitors.batch import Floats
from kalmon.monitors.grid.cycle import turn
from kalmon.monitors.grid.samples import MAX_MAGNITUDE, Wave
from kalmon.monitors.grid.state import Phasors

ENVELOPE_RANGE_HZ = (0.5, 40.0)
HARMONIC_RANGE_HZ = (0.05, 5.0)


class Tuning(BaseModel):
    """The chapter's q/r, as bandwidths that mean the same at every sample rate."""

    model_config = ConfigDict(extra="ignore", frozen=True)

    envelope_hz: float = Field(default=15.0, ge=ENVELOPE_RANGE_HZ[0], le=ENVELOPE_RANGE_HZ[1])
    harmonic_hz: float = Field(default=1.0, ge=HARMONIC_RANGE_HZ[0], le=HARMONIC_RANGE_HZ[1])


@dataclass(frozen=True)
class TaylorModel:
    tuning: Tuning
    rate_hz: float
    carrier_hz: float
    orders: int

    @property
    def pace(self) -> float:
        """The envelope's bandwidth in radians a sample."""
        return 2 * math.pi * self.tuning.envelope_hz / self.rate_hz

    @cached_property
    def matrices(self) -> tuple[Floats, Floats, Floats]:
        """F, Q and H, for the state's real and imaginary parts in turn."""
        step = 2 * np.pi * self.carrier_hz / self.rate_hz
        turns = np.exp(1j * step * np.array([*range(self.orders + 1), 1, 1]))
        moving = np.diag(turns)
        moving[1, -2] = moving[-2, -1] = self.pace * turns[1]
        moving[1, -1] = self.pace**2 / 2 * turns[1]
        transition = np.kron(moving.real, np.eye(2)) + np.kron(moving.imag, [[0, -1], [1, 0]])
        noise = np.full((len(turns), 2), (2 * np.pi * self.tuning.harmonic_hz / self.rate_hz) ** 2)
        noise[1] = noise[-2] = noise[0, 1] = 0
        noise[-1] = self.pace**2
        sensitivity = np.zeros_like(noise)
        sensitivity[:-2, 0] = 1
        return transition, np.diag(noise.ravel()), sensitivity.ravel()

    def gains(self, count: int) -> Phasors:
        """(count, states): the gain at each sample of a start from nothing."""
        transition, noise, sensitivity = self.matrices
        covariance, work = 1e6 * np.eye(len(noise)), algebra.workspace(len(noise), 1)
        gains = np.zeros((count, len(noise)))
        for gain in gains:
            algebra.predict_covariance(covariance, transition, noise, work)
            # From a mean of zero, an innovation of one leaves the gain.
            algebra.update_scalar(gain, covariance, sensitivity, 1.0, 1.0, math.inf, work)
        return gains.view(np.complex128)


@lru_cache(maxsize=64)
def settle(model: TaylorModel) -> tuple[Phasors, Floats, float]:
    """The settled gain (1, states), each state's variance in one part, and the innovation's."""
    transition, covariance, sensitivity = model.matrices
    information = np.outer(sensitivity, sensitivity)
    # Each round doubles the samples that the Riccati recursion has run.
    for _ in range(40):
        damped = np.linalg.inv(np.eye(len(covariance)) + covariance @ information)
        growth = transition @ damped @ covariance @ transition.T
        information = information + transition.T @ information @ damped @ transition
        covariance, transition = covariance + growth, transition @ damped @ transition
        if np.trace(growth) < 1e-10 * np.trace(covariance):
            break
    cross = covariance @ sensitivity
    innovation = float(sensitivity @ cross + 1)
    variance = (np.diag(covariance) - cross**2 / innovation).reshape(-1, 2).mean(axis=1)
    variance[0] *= 2
    return (cross / innovation).view(np.complex128)[None], variance, innovation


@kernel
def follow(state: Phasors, samples: Wave, gains: Phasors, step: float, pace: float) -> float:
    """Filter the samples, with a carrier of `step` radians each. Gives the mean squared innovation.

    Sample k uses `gains[k]`, or the last gain once they run out.
    """
    size = len(state)
    turns = np.empty(size, np.complex128)
    for i in range(size):
        turns[i] = turn(step * (i if i < size - 2 else 1))
    squares = 0.0
    for k in range(len(samples)):
        state[1] += pace * (state[-2] + pace / 2 * state[-1])
        state[-2] += pace * state[-1]
        innovation = np.float64(samples[k])
        for i in range(size):
            state[i] *= turns[i]
        for i in range(size - 2):
            innovation -= state[i].real
        if abs(samples[k]) <= MAX_MAGNITUDE:
            squares += innovation * innovation
            gain = gains[min(k, len(gains) - 1)]
            for i in range(size):
                state[i] += complex(gain[i].real * innovation, gain[i].imag * innovation)
    return squares / max(len(samples), 1)


def frequency_offset_hz(state: Phasors, tuning: Tuning) -> float:
    """How fast the fundamental turns against the carrier (the chapter's eq. 11)."""
    return float((state[-2] / state[1]).imag * tuning.envelope_hz)
