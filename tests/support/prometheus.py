"""A real Prometheus on loopback."""

import json
import time
from pathlib import Path
from urllib.parse import urlencode

from tests.support.cluster import get
from tests.support.needs import program
from tests.support.servers import Process, free_port


def ask(port, path, **parameters):
    """The `data` of an answer of Prometheus's API; None while it starts."""
    status, text = get(port, f"/api/v1/{path}?{urlencode(parameters)}")
    assert status in (0, 200, 503), f"{parameters}: {text}"
    return json.loads(text)["data"] if status == 200 else None


def query(port, expr):
    """(labels, value) for each series of now."""
    found = ask(port, "query", query=expr) or {"result": []}
    return [(series["metric"], float(series["value"][1])) for series in found["result"]]


def history(port, expr, seconds=120):
    """Every value of every series over the last `seconds`."""
    now = time.time()
    found = ask(port, "query_range", query=expr, start=now - seconds, end=now, step=1)
    return [float(value) for series in found["result"] for _, value in series["values"]]


class Prometheus(Process):
    """Scrapes each job's port on loopback once a second."""

    def __init__(self, folder, jobs):
        folder, port = Path(folder), free_port()
        folder.mkdir(parents=True, exist_ok=True)
        scrapes = [
            {"job_name": job, "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}
            for job, target in jobs.items()
        ]
        config = folder / "prometheus.yml"
        config.write_text(
            json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": scrapes})
        )
        command = [program("prometheus"), f"--config.file={config}"]
        command += [f"--storage.tsdb.path={folder}/data", f"--web.listen-address=127.0.0.1:{port}"]
        super().__init__(command, folder / "prometheus.log", port)
