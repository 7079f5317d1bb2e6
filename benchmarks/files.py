"""Time and peak memory of `kalmon run` on a file, and on one ten times as long."""

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

ENTITIES = 20
START = datetime(2024, 1, 1, tzinfo=UTC).timestamp()


def write_heart_rates(path: Path, rows: int, shuffled: bool) -> None:
    random = np.random.default_rng(0)
    order = random.permutation(rows) if shuffled else np.arange(rows)
    with path.open("w") as file:
        file.write("entity,time,heart_rate_bpm\n")
        for row in map(int, order):
            when = datetime.fromtimestamp(START + row // ENTITIES, UTC)
            file.write(f"crew-{row % ENTITIES},{when:%Y-%m-%dT%H:%M:%SZ},{90 + row % 37}\n")


def measure(warm_up: Path, path: Path) -> tuple[float, float]:
    """CPU seconds, without start-up, and peak MiB. Run it in a new process."""
    from kalmon.cli.main import app

    with Path(os.devnull).open("w") as nowhere, redirect_stderr(nowhere):
        for file in (warm_up, path):
            began = time.process_time()
            app(["run", "thermal", str(file), "--out", os.devnull], standalone_mode=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - began, peak / (1 << (20 if sys.platform == "darwin" else 10))


def measure_apart(warm_up: Path, path: Path) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, warm_up, path).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000, help="in the shorter file")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        warm_up, path = Path(folder) / "few.csv", Path(folder) / "crew.csv"
        write_heart_rates(warm_up, ENTITIES, shuffled=False)
        measure_apart(warm_up, warm_up)  # The first run may compile, which takes memory.
        for shuffled in (False, True):
            results = []
            for count in (rows, 10 * rows):
                write_heart_rates(path, count, shuffled)
                seconds, mib = measure_apart(warm_up, path)
                results.append((seconds, mib))
                print(
                    f"{'shuffled' if shuffled else 'sorted'}, {count:,} rows: {seconds:.2f} CPU-s, "
                    f"{mib:.0f} MiB, {count / seconds:,.0f} rows a CPU-second"
                )
            time_ratio, memory_ratio = np.divide(results[1], results[0])
            print(f"  ten times the rows: {time_ratio:.1f}x time, {memory_ratio:.2f}x memory")


if __name__ == "__main__":
    main()
