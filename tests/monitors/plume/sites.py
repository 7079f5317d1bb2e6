"""Simulated sites of every scale. Run as a module, it prints the tables of the docs page."""

import math
import time

import numpy as np

from kalmon.monitors import History, load_monitor
from kalmon.monitors.plume.forecast import passage
from kalmon.monitors.plume.transport import Plume, concentration

KINDS = ("slug", "continuous", "finite", "flush", "unknown strength", "2-D slug")
CHECK_WELLS = ((8, 0), (12, 2), (16, -2), (20, 3), (25, 0), (14, 5))
CHECK_TRUTH = {
    "dispersion_m2_s": 1.0,
    "transverse_dispersion_m2_s": 0.3,
    "velocity_m_s": 0.4,
    "transverse_velocity_m_s": 0.03,
    "decay_per_s": 0.01,
}


def random_site(kind, seed, relative_noise=0.0, spikes=0.0):
    """1 cm to 100 km, 100 s to 3 years, Péclet 5 to 2,000, 1 to 4 wells, 25 to 300 samples each."""
    random = np.random.default_rng([KINDS.index(kind), seed])

    def between(low, high):
        return math.exp(random.uniform(math.log(low), math.log(high)))

    reach, travel, peclet = between(0.01, 1e5), between(100, 1e8), between(5, 2000)
    velocity, planar = reach / travel, kind == "2-D slug"
    dispersion = velocity * reach / peclet
    source = {"slug": 0.0, "2-D slug": 0.0, "flush": 2.0}.get(kind, 1.0)
    duration = travel * between(0.05, 1) if kind == "finite" else math.inf
    decay = random.choice([0.0, random.uniform(0, 0.7)]) / travel
    across = dispersion * between(0.05, 0.5) if planar else 0.0
    drift = velocity * random.normal(0, 0.2) / math.sqrt(peclet) if planar else 0.0
    plume = Plume(source, 0.0, duration, 1.0, velocity, dispersion, decay, across, drift)
    height = between(1e-3, 100)
    plume = plume._replace(strength=height / passage(plume, reach, 0.0, math.inf)[0])
    count = 5 if planar else int(random.integers(1, 5))
    distances = reach * np.linspace(1, 0.4, count)
    offsets = math.sqrt(2 * across * travel) * np.array([0.3, -1, 1, 0, -0.5])[:count]
    noise = height * between(0.002, 0.05)
    biases = random.normal(0, noise, count)
    span = travel * (1.2 + 4 / math.sqrt(peclet)) * between(1, 2) + min(duration, travel) * (
        kind == "finite"
    )
    samples = int(between(max(25, min(300, 1.5 * span / travel * math.sqrt(peclet))), 301))
    peak, arrival, _, _ = passage(plume, 1.5 * reach, 0.0, math.inf)
    shared = {
        "entity": f"{kind} {seed}",
        "source": ("slug", "continuous", "flush")[int(source)],
        "source_mg_l": plume.strength if kind in KINDS[1:4] else None,
        "source_duration_s": duration if kind == "finite" else None,
        "receptor_distance_m": 1.5 * reach,
        "true_velocity_m_s": velocity,
        "true_dispersion_m2_s": dispersion,
        "true_receptor_peak_mg_l": peak,
        "true_receptor_arrival_s": arrival,
    }
    for t in np.linspace(span / samples, span, samples).tolist():
        for x, y, bias in zip(distances.tolist(), offsets.tolist(), biases, strict=True):
            value = concentration(plume, x, y, t) * (1 + relative_noise * random.normal())
            value += bias + noise * random.normal() + 5 * height * (random.random() < spikes)
            place = {"distance_m": x, "offset_m": y}
            yield shared | place | {"time": t, "elapsed_s": t, "concentration_mg_l": value}


def random_sites(kind, count, **faults):
    return History.from_rows(row for i in range(count) for row in random_site(kind, i, **faults))


def two_dimensional_check(runs):
    """A slug of 1,000 g/m seen by six wells whose biases wander, from its own formula."""
    random, rows = np.random.default_rng(0), []
    for run in range(runs):
        biases = random.normal(0, 0.1, 6)
        for t in range(5, 85):
            biases += random.normal(0, 0.003, 6)
            for (x, y), error in zip(CHECK_WELLS, biases + random.normal(0, 0.05, 6), strict=True):
                exponent = -((x - 0.4 * t) ** 2) / (4 * t) - (y - 0.03 * t) ** 2 / (1.2 * t)
                value = 1000 / (4 * math.pi * t * math.sqrt(0.3)) * math.exp(exponent - 0.01 * t)
                reading = {"distance_m": x, "offset_m": y, "concentration_mg_l": value + error}
                rows.append({"entity": str(run), "time": t, "elapsed_s": t} | reading)
    return History.from_rows(rows)


def last_rows(history):
    return np.diff(history.slot, append=-1) != 0


def check_errors(history, estimates):
    last = last_rows(history)
    return {
        name: float(np.median(np.abs(estimates[name][last] / truth - 1)))
        for name, truth in CHECK_TRUTH.items()
    }


def coverage(history, estimates, rows):
    """Of the 95% intervals of velocity, dispersion, peak and arrival, each site counting alike."""

    def inside(name, low, high):
        truth = history.label(f"true_{name}")
        hit = (low <= truth * (1 + 1e-9)) & (truth * (1 - 1e-9) <= high)
        return np.average(
            hit[rows], weights=1 / np.bincount(history.slot[rows])[history.slot[rows]]
        )

    def around(name):
        reach = 1.96 * estimates[f"{name}_sd"]
        return inside(name, estimates[name] - reach, estimates[name] + reach)

    def between(stem, unit):
        low, high = (estimates[f"{stem}_{end}_{unit}"] for end in ("low", "high"))
        return inside(f"{stem}_{unit}", low, high)

    return np.array(
        [
            around("velocity_m_s"),
            around("dispersion_m2_s"),
            between("receptor_peak", "mg_l"),
            between("receptor_arrival", "s"),
        ]
    )


def final_errors(history, estimates, name):
    return np.abs(estimates[name] / history.label(f"true_{name}") - 1)[last_rows(history)]


def main(count=100):
    monitor = load_monitor("plume")
    check = two_dimensional_check(count)
    print("2-D check, median errors:", check_errors(check, check.run(monitor)))
    print("Final error % (median, worst) of velocity, dispersion | coverage % warming up, settled")
    faults = [{"relative_noise": 0.1}, {"spikes": 0.01}]
    for kind, fault in [(kind, {}) for kind in KINDS] + [("finite", fault) for fault in faults]:
        history = random_sites(kind, count, **fault)
        began = time.process_time()
        estimates = history.run(monitor)
        rate = len(history) / (time.process_time() - began)
        errors = [final_errors(history, estimates, n) for n in ("velocity_m_s", "dispersion_m2_s")]
        covered = [coverage(history, estimates, estimates.quality == code) for code in (1, 0)]
        print(
            f"{kind} {fault or ''}:",
            *((100 * np.quantile(error, [0.5, 1])).round(2) for error in errors),
            "|",
            *((100 * shares).round() for shares in covered),
            f"| {rate:.0f} readings per CPU-second",
        )


if __name__ == "__main__":
    main()
