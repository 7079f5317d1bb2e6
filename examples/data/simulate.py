"""Write this folder's samples again. All are simulated; each monitor's simulator makes its own."""

import csv
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

from kalmon.monitors import load_monitor
from kalmon.monitors.grid.samples import decode_samples

Row = dict[str, Any]

MORNING = datetime(2025, 6, 2, 8, tzinfo=UTC).timestamp()
YEAR_END = datetime(2000, 12, 31, tzinfo=UTC).timestamp()


def readings(monitor: str, start: float, entities: int) -> Iterator[Row]:
    for row in load_monitor(monitor).simulate(start, entities, seed=0):
        yield row | {
            "time": f"{datetime.fromtimestamp(round(row['time']), UTC):%Y-%m-%dT%H:%M:%SZ}"
        }


def waveform(blocks: int) -> Iterator[Row]:
    """One sample a row, as a meter exports them."""
    count = 0
    for block in islice(load_monitor("grid").simulate(0, 1, seed=0), blocks):
        voltage = decode_samples(block["voltage_v"])[0].tolist()
        for volts, amperes in zip(
            voltage, decode_samples(block["current_a"]).T.tolist(), strict=True
        ):
            yield {
                "time_s": round(count / block["sample_rate_hz"], 7),
                "voltage_v": round(volts, 1),
                **{f"current_l{n}_a": round(value, 1) for n, value in enumerate(amperes, 1)},
                "true_thd_percent": round(block["true_thd_percent"], 2),
            }
            count += 1


def write(monitor: str, rows: Iterable[Row]) -> None:
    table = [
        {k: float(f"{v:.7g}") if isinstance(v, float) else v for k, v in row.items()}
        for row in rows
    ]
    names = dict.fromkeys(name for row in table for name in row)
    with (Path(__file__).parent / f"{monitor}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(names), lineterminator="\n")
        writer.writeheader()
        writer.writerows(table)


if __name__ == "__main__":
    write("thermal", readings("thermal", MORNING, 3))
    write("water", readings("water", MORNING, 1))
    write("plume", readings("plume", MORNING, 1))
    write("finance", readings("finance", YEAR_END, 8))
    write("grid", waveform(blocks=4))
