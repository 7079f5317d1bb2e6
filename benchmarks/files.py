"""Time and peak memory of `kalmon run` on a file, and on one ten times as long."""

import argparse
import os
import subprocess
import sys
import tempfile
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
            time = datetime.fromtimestamp(START + row // ENTITIES, UTC)
            file.write(f"crew-{row % ENTITIES},{time:%Y-%m-%dT%H:%M:%SZ},{90 + row % 37}\n")


def measure(path: Path) -> tuple[float, float]:
    """CPU seconds and peak MiB of one run in its own process."""
    command = [sys.executable, "-m", "kalmon.cli", "run", "thermal", str(path)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (
        1 << (20 if sys.platform == "darwin" else 10)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="in the shorter file")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "crew.csv"
        write_heart_rates(path, ENTITIES, shuffled=False)
        measure(path)  # The first run may compile.
        start_s, start_mib = measure(path)
        print(f"start-up: {start_s:.2f} CPU-s, {start_mib:.0f} MiB")
        for shuffled in (False, True):
            results = []
            for count in (rows, 10 * rows):
                write_heart_rates(path, count, shuffled)
                seconds, mib = measure(path)
                results.append((seconds - start_s, mib))
                print(
                    f"{'shuffled' if shuffled else 'sorted'}, {count:,} rows: {seconds:.2f} CPU-s, "
                    f"{mib:.0f} MiB, {count / (seconds - start_s):,.0f} rows a CPU-second"
                )
            time_ratio, memory_ratio = np.divide(results[1], results[0])
            print(f"  ten times the rows: {time_ratio:.1f}x time, {memory_ratio:.2f}x memory")


if __name__ == "__main__":
    main()
