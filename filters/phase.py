"""Carrier recovery for QAM by complex Kalman filters (Pakala and Schmauss, chapter 11)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters import phase_kernel as layout
from kalmon.filters.algebra import Array
from kalmon.filters.phase_kernel import Symbols

__all__ = ["Carrier", "CarrierTracker", "qam"]

# Few enough training symbols that an error in the frequency turns them little.
_ACQUISITION = 16


def qam(order: int) -> Symbols:
    """The points of a square constellation, with unit mean power."""
    side = math.isqrt(max(order, 0))
    if side < 2 or side % 2 or side * side != order:
        raise ValueError(f"order must be the square of an even number, such as 16, not {order}")
    levels = np.arange(1.0 - side, side, 2)
    points: Symbols = np.add.outer(levels, 1j * levels).ravel() / math.sqrt(2 * (order - 1) / 3)
    return points


class Carrier(NamedTuple):
    """What a run gives. Each field but `state` has a row for each symbol."""

    decisions: Symbols
    phase: Array
    phase_sd: Array
    amplitude: Array
    frequency: Array
    nis: Array
    log_likelihood: Array
    state: Array


class CarrierTracker:
    """A decision-directed extended filter for phase, amplitude and frequency offset.

    With two polarisations, a linear filter for the Jones matrix follows it in cascade. Time counts
    in symbols and angles in radians. `noise` is the complex variance of one received channel. The
    drifts are variances a symbol: of the phase (2π · linewidth / baud), of the log amplitude (the
    phase's by default), and of each part of the Jones matrix. Decisions use the mean of the last
    `window` estimates. Every `adapt_every` symbols (thousands; 0 for never) the first two drifts
    are rescaled to match the innovations. `gate` is the share of good symbols to learn from.
    """

    def __init__(
        self,
        constellation: ArrayLike,
        noise: float,
        phase_drift: float,
        *,
        amplitude_drift: float | None = None,
        polarisation_drift: float = 0.0,
        window: int = 1,
        adapt_every: int = 0,
        gate: float | None = None,
    ) -> None:
        self.constellation = np.array(constellation, dtype=complex).ravel()
        sizes = np.abs(self.constellation)
        if not (len(sizes) and np.isfinite(sizes).all() and sizes.all()):
            raise ValueError("constellation must hold finite points, none of them at zero")
        self.noise = checks.above_zero("noise", noise)
        if amplitude_drift is None:
            amplitude_drift = phase_drift
        self.drifts = np.array(
            [
                checks.above_zero("phase_drift", phase_drift),
                _variance("amplitude_drift", amplitude_drift),
                _variance("polarisation_drift", polarisation_drift),
            ]
        )
        self.adapt_every = checks.whole("adapt_every", adapt_every, 0)
        refused = 0.0 if gate is None else 1 - checks.above_zero("gate", gate, 1)
        self._most_nis = -2 * math.log(refused) if refused else math.inf
        self._size = layout.RECENT + 2 * checks.whole("window", window, 1)

    def start(self, phase: float = 0.0, phase_sd: float = 0.1) -> Array:
        """The state of a link with about this phase, unit gain, no offset and no rotation."""
        state = np.zeros(self._size)
        state[0] = checks.shaped("phase", phase)
        state[layout.JONES] = state[layout.SCALE] = 1.0
        variance = checks.above_zero("phase_sd", phase_sd) ** 2
        state[layout.COVARIANCE : layout.JONES] = np.diag([variance, variance, 0.0]).ravel()
        return state

    def acquire(self, received: ArrayLike, training: ArrayLike) -> Array:
        """The state before the first of some hundreds of known symbols, (k,) or (k, 2).

        This is the frequency-offset stage (eqs. 39 to 41). It finds any offset within half the
        symbol rate, and the gain and polarisation too; `run` removes what is left of the offset.
        """
        seen, sent = _symbols("received", received), _symbols("training", training)
        if seen.shape != sent.shape:
            raise ValueError(f"training has shape {sent.shape}, but received has {seen.shape}")
        (places,) = np.nonzero(np.isfinite(seen + sent).all(axis=1))
        if np.count_nonzero(np.diff(places) == 1) < _ACQUISITION:
            raise ValueError(f"training needs over {_ACQUISITION} adjacent symbols, all received")
        offset, variance = self._offset(seen, sent)
        first = places[:_ACQUISITION]
        still = seen[first] * np.exp(-1j * offset * (first + 1))[:, None]
        channel = np.linalg.lstsq(sent[first], still)[0].T
        gain = complex(np.linalg.det(channel)) ** (1 / len(channel))
        if gain == 0:
            raise ValueError("received holds no signal, or training repeats one symbol")
        state = self.start()
        state[:3] = np.angle(gain), -math.log(abs(gain)), offset
        state[layout.JONES - 1] = variance
        if len(channel) == 2:
            (xx, xy), (yx, yy) = channel / gain
            jones = np.array([xx + yy.conjugate(), xy - yx.conjugate()])
            state[layout.JONES : layout.JONES_COVARIANCE].view(complex)[:] = jones / math.hypot(
                *np.abs(jones)
            )
            state[layout.JONES_COVARIANCE : layout.SCALE : 5] = state[layout.COVARIANCE]
        return state

    def _offset(self, seen: Symbols, sent: Symbols) -> tuple[float, float]:
        """The mean turn between adjacent symbols, which is what a filter of a constant ends on.

        Inner products of adjacent symbols do not change with the polarisation.
        """
        overlaps = np.vecdot(sent[:-1], sent[1:])
        turns = np.vecdot(seen[:-1], seen[1:]) * overlaps.conj()
        powers = np.vecdot(sent, sent).real
        usable = np.isfinite(turns) & (turns != 0)
        if not usable.any():
            raise ValueError("received holds no signal")
        turns, overlaps = turns[usable], np.abs(overlaps[usable]) ** 2
        noise = self.noise * overlaps.sum() / np.abs(turns).sum()
        noises = 0.5 * noise * (powers[:-1] + powers[1:])[usable]
        weights = overlaps / (self.drifts[0] * overlaps + noises)
        coarse = np.angle(turns.sum())
        left = np.angle(turns * np.exp(-1j * coarse))
        return float(coarse + np.average(left, weights=weights)), float(1 / weights.sum())

    def run(self, state: Array, received: ArrayLike, pilots: ArrayLike | None = None) -> Carrier:
        """Track symbols (k,) or (k, 2), with the same result wherever a stream is cut.

        `pilots` are the symbols sent, from the first on, with NaN for those unknown. A received
        symbol with a NaN in either polarisation is coasted over, and its decision is NaN. The nis
        has two degrees of freedom; a gated symbol is decided but teaches nothing.
        """
        seen = _symbols("received", received)
        known = np.full_like(seen, np.nan)
        if pilots is not None:
            given = _symbols("pilots", pilots)
            if len(given) > len(seen) or given.shape[1] != seen.shape[1]:
                raise ValueError(f"pilots has shape {given.shape}, but received has {seen.shape}")
            if (given == 0).any() or np.isinf(given).any():
                raise ValueError("pilots must be finite and not zero: mark unknown ones with NaN")
            known[: len(given)] = given
        state = checks.shaped("state", state, self._size)
        decisions, report = np.full_like(seen, np.nan), np.zeros((len(seen), 6))
        report[:, 4] = np.nan
        settings = self.constellation, self.noise, self.drifts, self.adapt_every, self._most_nis
        layout.track(state, seen, known, *settings, decisions, report)
        phase, variance, loss, frequency, nis, log_likelihood = report.T
        decisions = decisions.reshape(np.shape(received))
        sd, amplitude = np.sqrt(variance), np.exp(-loss)
        return Carrier(decisions, phase, sd, amplitude, frequency, nis, log_likelihood, state)


def _variance(name: str, value: float) -> float:
    return float(checks.covariance_matrix(name, value, 1)[0, 0])


def _symbols(name: str, values: ArrayLike) -> Symbols:
    symbols = np.array(values, dtype=complex, order="C")
    if symbols.ndim == 0 or symbols.shape[1:] not in ((), (1,), (2,)):
        raise ValueError(f"{name} must have shape (k,) or (k, 2), not {symbols.shape}")
    return symbols[:, None] if symbols.ndim == 1 else symbols
