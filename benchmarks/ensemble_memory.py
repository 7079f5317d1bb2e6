"""Peak memory and CPU time of one modified-Cholesky update, at 1,000 and 10,000 variables.

    python -m benchmarks.ensemble_memory

Fails if ten times the variables take more than 12 times the memory.
"""

import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import sparse

from kalmon.filters.ensemble import CholeskyFilter, SamplingFilter, chain

MEMBERS, RADIUS, SIZES = 40, 3, (1_000, 10_000)


def update(method, size):
    random = np.random.default_rng(0)
    neighbours, noise = chain(size, RADIUS, ring=True), np.ones(size // 2)
    if method == "sampling":
        ensemble = SamplingFilter(neighbours, lambda states: states[:, ::2], noise, steps=20)
    else:
        every_other = sparse.eye_array(size, format="csr")[::2]
        ensemble = CholeskyFilter(neighbours, every_other, noise, method=method)
    white = random.standard_normal((MEMBERS, size))
    ensemble.update(white + np.roll(white, 1, axis=1), random.standard_normal(size // 2), random)


def resident_peak_mb():
    """The process's high-water mark, where Linux gives it."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def measure(method, size):
    """Arrays' peak and the process's growth in MB, and CPU seconds. Only growth sees SuperLU."""
    update(method, 20)
    before, began = resident_peak_mb(), time.process_time()
    update(method, size)
    seconds, growth = time.process_time() - began, resident_peak_mb() - before
    tracemalloc.start()
    update(method, size)
    return tracemalloc.get_traced_memory()[1] / 1e6, growth, seconds


def main():
    ratios = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for method in ("perturbed", "stochastic", "deterministic", "sampling"):
            small, large = (fresh.submit(measure, method, size).result() for size in SIZES)
            ratios.append(large[0] / small[0])
            print(
                f"{method:14} arrays {small[0]:.1f} to {large[0]:.1f} MB (×{ratios[-1]:.1f}), "
                f"process {small[1]:.1f} to {large[1]:.1f} MB, {small[2]:.3f} to {large[2]:.3f} s"
            )
    print(f"One dense covariance would take {8e-6 * SIZES[0] ** 2:.0f} and ", end="")
    print(f"{8e-6 * SIZES[1] ** 2:.0f} MB")
    return int(max(ratios) > 12)


if __name__ == "__main__":
    sys.exit(main())
