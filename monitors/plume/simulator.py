"""Simulated spills into rivers, each watched by three stations above a drinking-water intake."""

import math
from collections.abc import Iterator

import numpy as np

from kalmon.monitors.monitor import Row
from kalmon.monitors.plume.forecast import passage
from kalmon.monitors.plume.transport import FLUX_INLET, SLUG, Plume, concentration

SCENARIO_S = 6 * 3600.0
_INTERVAL_S = 180.0
_STATIONS_M = (1000.0, 2000.0, 3000.0)
_INTAKE_M = 5000.0
_LIMIT_MG_L = 2.0
_NOISE_MG_L = 0.02


def _spill(random: np.random.Generator, peak_mg_l: float) -> Plume:
    """A spill in a river of its own that peaks so high at the intake."""
    velocity, dispersion = random.uniform(0.4, 0.6), random.uniform(8.0, 20.0)
    unit = Plume(SLUG, FLUX_INLET, math.inf, 1.0, velocity, dispersion, 1e-5, 0.0, 0.0)
    return unit._replace(strength=peak_mg_l / passage(unit, _INTAKE_M, 0.0, math.inf)[0])


def simulate(start: float, entities: int, seed: int) -> Iterator[Row]:
    """The first spill passes three times the limit at the intake; the rest stay far below it."""
    random = np.random.default_rng(seed)
    shares = [3.0, *random.uniform(0.04, 0.12, entities - 1)]
    spills = [_spill(random, share * _LIMIT_MG_L) for share in shares]
    passages = [passage(spill, _INTAKE_M, 0.0, _LIMIT_MG_L) for spill in spills]
    biases = random.normal(0.0, _NOISE_MG_L, (entities, len(_STATIONS_M)))
    for elapsed in np.arange(_INTERVAL_S, SCENARIO_S, _INTERVAL_S).tolist():
        errors = (biases + random.normal(0.0, _NOISE_MG_L, biases.shape)).tolist()
        for number, (spill, (peak, arrival, rises, falls)) in enumerate(
            zip(spills, passages, strict=True)
        ):
            for distance, error in zip(_STATIONS_M, errors[number], strict=True):
                measured = concentration(spill, distance, 0.0, elapsed) + error
                yield {
                    "entity": f"spill-{number + 1:02d}",
                    "time": start + elapsed,
                    "elapsed_s": elapsed,
                    "distance_m": distance,
                    "concentration_mg_l": round(measured, 3),
                    "source": "slug",
                    "receptor_distance_m": _INTAKE_M,
                    "limit_mg_l": _LIMIT_MG_L,
                    "true_velocity_m_s": spill.velocity,
                    "true_dispersion_m2_s": spill.dispersion,
                    "true_receptor_peak_mg_l": peak,
                    "true_receptor_arrival_s": arrival,
                    "true_exceedance": int(rises <= elapsed < falls),
                }
