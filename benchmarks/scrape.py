"""Time and size of a real worker's /metrics with 100,000 entities, against 1 s and 2 MB.

python -m benchmarks.scrape [thermal | all_monitors]...
"""

import gzip
import json
import re
import sys
import time
import urllib.request
from itertools import islice

from benchmarks.rig import by_partition, cpu_seconds, fill, run_parts, summary
from kalmon.monitors import load_monitor, monitor_names
from tests.support.offline import START
from tests.support.servers import wait_for

ENTITIES = 100_000
CAP = 1000
SCRAPES = 15


def copies(name, entities, each):
    """The first readings of a simulated entity, under many names."""
    monitor = load_monitor(name)
    rows = list(islice(monitor.simulate(START - monitor.scenario_s, 1, 0), each))
    for number in range(entities):
        entity = f"{name}-{number:07d}"
        for row in rows:
            yield entity.encode(), json.dumps(row | {"entity": entity}).encode()


def scrape(worker):
    """As Prometheus asks. Gives the seconds, and the bytes that were sent."""
    url = f"http://127.0.0.1:{worker.port}/metrics"
    request = urllib.request.Request(url, headers={"Accept-Encoding": "gzip"})
    began = time.perf_counter()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        body = response.read()
    return time.perf_counter() - began, body


def measure(installation, title, fleets):
    """`fleets` gives each monitor's entities, and the readings of each."""
    with installation() as cluster:
        for name, size in fleets.items():
            fill(cluster, name, by_partition(copies(name, *size)))
        # The fleets must still count as reporting when the last reading is through.
        patient = {f"KALMON_MONITORS__{name.upper()}__SILENCE_AFTER_S": "3600" for name in fleets}
        worker = cluster.worker(*fleets, **patient)

        def caught_up():
            time.sleep(2)
            counts = re.findall(r"^kalmon_readings_total\S+ (\S+)", worker.get("/metrics")[1], re.M)
            return sum(map(float, counts)) == sum(count * each for count, each in fleets.values())

        wait_for(caught_up, 240, "the readings to be processed")
        cpu = cpu_seconds(worker)
        seconds, bodies = zip(*(scrape(worker) for _ in range(SCRAPES)), strict=True)
        cpu = (cpu_seconds(worker) - cpu) / SCRAPES
    page = gzip.decompress(bodies[-1])
    series = sum(not line.startswith(b"#") for line in page.splitlines())
    print(
        f"{title}: {series:,} series in {summary(seconds, '.2f')} s ({cpu:.2f} CPU-s), "
        f"{len(page) / 1e6:.2f} MB of text, {len(bodies[-1]) / 1e6:.2f} MB as sent",
        flush=True,
    )


def thermal(installation):
    measure(installation, f"{ENTITIES:,} thermal entities", {"thermal": (ENTITIES, 1)})


def all_monitors(installation):
    """The largest page that the default cap allows."""
    fleets = dict.fromkeys(monitor_names(), (CAP, 8))
    fleets["thermal"] = (ENTITIES - CAP * (len(fleets) - 1), 1)
    measure(installation, f"{ENTITIES:,} entities, every monitor at its cap", fleets)


def main():
    run_parts([thermal, all_monitors], sys.argv[1:])


if __name__ == "__main__":
    main()
