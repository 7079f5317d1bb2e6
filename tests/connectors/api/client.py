"""`kalmon api` as a process, and a plain HTTP client for it."""

import http.client
import json
from contextlib import closing, contextmanager
from typing import NamedTuple
from urllib.parse import urlencode

from tests.support.cluster import KALMON
from tests.support.servers import Process, free_port, wait_for

TOKEN = "0123456789012345678901"


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self):
        return json.loads(self.text)


class Api:
    """Settings are the keys of `[api]`."""

    def __init__(self, cluster, *monitors, **settings):
        self.cluster, self.port, self.tls = cluster, free_port(), None
        self.url = f"http://127.0.0.1:{self.port}/"
        self._headers = {"Authorization": f"Bearer {TOKEN}"} if "token" in settings else {}
        env = {f"KALMON_API__{key.upper()}": str(value) for key, value in settings.items()}
        flags = [f"--port={self.port}", *(f"--monitor={name}" for name in monitors)]
        log = cluster.folder / f"api-{self.port}.log"
        self.process = Process([*KALMON, "api", *flags], log, self.port, cluster.env | env).start()
        cluster.services.append(self.process)

    def ready(self):
        wait_for(lambda: self.ask("GET", "/readyz").status == 200, what="the API's /readyz")
        return self

    @contextmanager
    def open(self, method, path, body=None, headers=None):
        """A header that is None is left out."""
        kind, options = http.client.HTTPConnection, {}
        if self.tls:
            kind, options = http.client.HTTPSConnection, {"context": self.tls}
        headers = self._headers | {"Content-Type": "application/json"} | (headers or {})
        with closing(kind("127.0.0.1", self.port, timeout=90, **options)) as connection:
            connection.request(method, path, body, {k: v for k, v in headers.items() if v})
            with connection.getresponse() as response:
                yield response

    def ask(self, method, path, body=None, headers=None):
        with self.open(method, path, body, headers) as response:
            return Answer(response.status, response.headers, response.read().decode())

    def get(self, path, **query):
        return self.ask("GET", f"/v1/{path}?{urlencode(query)}")

    def post(self, body, monitor="thermal", headers=None):
        body = json.dumps(body).encode() if isinstance(body, list | dict) else body
        return self.ask("POST", f"/v1/monitors/{monitor}/readings", body, headers)

    def estimates(self, entity, count, monitor="thermal"):
        """The entity's estimates, once the API has so many."""

        def enough():
            found = self.get(f"monitors/{monitor}/estimates", entity=entity).json
            return len(found.get("estimates", ())) >= count and found["estimates"]

        return wait_for(enough, what=f"{count} estimates of {entity}")


def next_event(stream):
    """(name, data) of the next server-sent event."""
    fields = {}
    while line := stream.readline().decode():
        if line == "\n" and "data" in fields:
            return fields["event"], json.loads(fields["data"])
        name, _, value = line.rstrip("\n").partition(": ")
        fields[name] = value
    raise EOFError
