"""The Compose file's services as plain processes.

Only places change: each container's ports become free ones on loopback, its mounts become folders,
and Prometheus's intervals shrink to a second.
"""

import re
import shutil
import signal
import subprocess
import sys
from collections import defaultdict

import yaml

from kalmon.stream.settings import Settings
from tests.deploy.files import DEPLOY, image_environment, read_yaml
from tests.support.cluster import KALMON
from tests.support.needs import program
from tests.support.servers import COLD_START_S, Kafka, Process, free_port, listening, wait_for

SERVICES = read_yaml("compose.yaml")["services"]
SECRETS = {"KALMON_API__TOKEN": "a-token-for-this-test", "GRAFANA_PASSWORD": "unused"}
_ENTRY_POINTS = {"prometheus": "prometheus", "alertmanager": "prometheus-alertmanager"}


class Stack:
    def __init__(self, folder):
        self.folder, self.running = folder, {}
        self.ports = defaultdict(free_port)
        """By service and its own port."""

    def up(self, name):
        """Start a service, after those that it depends on are healthy."""
        for needed in SERVICES[name].get("depends_on", ()):
            self.up(needed)
            self.wait_until_healthy(needed)
        if name not in self.running:
            self.running[name] = self._process(name).start()

    def wait_until_healthy(self, name):
        kind, *words = (self.here(name, word) for word in SERVICES[name]["healthcheck"]["test"])
        command = ["sh", "-c", *words] if kind == "CMD-SHELL" else words
        command = [sys.executable if word == "python" else word for word in command]

        def healthy():
            assert self.running[name].process.poll() is None, self.running[name].output()
            check = subprocess.run(command, capture_output=True, env={"PATH": "/usr/bin:/bin"})
            return check.returncode == 0

        wait_for(lambda: self._listens(name) and healthy(), COLD_START_S, f"{name} to be healthy")

    def down(self):
        for name, process in reversed(self.running.items()):
            process.stop(signal.SIGKILL)
            print(f"--- {name}\n{process.output()[-2000:]}")

    def here(self, name, text):
        """A word of that service's configuration, with its addresses and paths on this machine."""

        def address(match):
            host, joint, port = match.groups(default="")
            own = host in ("", "0.0.0.0", "127.0.0.1")
            assert own or host in SERVICES, f"{host} is no service"
            return f"{host and '127.0.0.1'}{joint}{self.ports[name if own else host, int(port)]}"

        text = re.sub(r"(?:([\w.]+)([:/]))?\b(\d{4,5})\b", address, text)
        text = re.sub(r"\$\{(\w+):\?.*\}", lambda match: SECRETS[match[1]], text)
        for mount in SERVICES[name].get("volumes", ()):
            target = mount.split(":")[1]
            text = re.sub(f"(^|=){target}", rf"\1{self.folder / name}{target}", text)
        return text.replace("0.0.0.0", "127.0.0.1")

    def _listens(self, name):
        """Spares the machine most runs of the health check."""
        return any(listening(port) for (own, _), port in self.ports.items() if own == name)

    def _process(self, name):
        service, root = SERVICES[name], self.folder / name
        for mount in service.get("volumes", ()):
            source, target = mount.split(":")[:2]
            (inside := root / target[1:]).mkdir(parents=True)
            if source.startswith("."):
                shutil.copytree(DEPLOY / source, inside, dirs_exist_ok=True)
        command = [self.here(name, word) for word in service.get("command", ())]
        env = service.get("environment", {})
        if "build" in service:
            defaults = Settings()
            ports = {"KALMON_HTTP_PORT": defaults.http_port, "KALMON_API__PORT": defaults.api.port}
            env = ports | {k: v for k, v in image_environment().items() if "KALMON" in k} | env
        env = {key: self.here(name, str(value)) for key, value in env.items()}
        if "build" in service:
            return Process([*KALMON, *command], root / "etc/kalmon/log", env=env)
        if name == "kafka":
            # As the image's start script does.
            kafka = Kafka(root)
            kafka.properties = {k[6:].lower().replace("_", "."): v for k, v in env.items()}
            kafka.port = None
            return kafka
        if name == "prometheus":
            self._move_targets(root / "etc/prometheus/prometheus.yml")
            command.append("--rules.alert.resend-delay=1s")
        command = [_ENTRY_POINTS[name], *command] if name in _ENTRY_POINTS else command
        return Process([program(command[0]), *command[1:]], root / "log", env=env)

    def _move_targets(self, path):
        config = yaml.safe_load(path.read_text())
        config["global"] = dict.fromkeys(config["global"], "1s")
        for job in config["scrape_configs"]:
            for found in job.pop("dns_sd_configs", ()):
                targets = [f"{host}:{found['port']}" for host in found["names"]]
                job["static_configs"] = [{"targets": targets}]
        path.write_text(self.here("prometheus", yaml.safe_dump(config)))
