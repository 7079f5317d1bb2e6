"""A real Mosquitto on loopback, and a device that publishes to it."""

import getpass
import subprocess
from pathlib import Path

from paho.mqtt import publish

from tests.support.needs import program
from tests.support.servers import Process, free_port

USER, PASSWORD = "kalmon", "pass wörd 12"


class Mosquitto(Process):
    """Anyone may use `port`. With `tls`, `secure_port` wants a certificate and the password."""

    def __init__(self, folder, *settings, tls=None):
        folder, port = Path(folder), free_port()
        lines = [f"user {getpass.getuser()}", "per_listener_settings true", "persistence true"]
        lines += [f"persistence_location {folder}/", "max_queued_messages 100000"]
        if tls:
            self.secure_port, passwords = free_port(), folder / "passwords"
            command = [program("mosquitto_passwd"), "-b", "-c", passwords, USER, PASSWORD]
            subprocess.run(command, check=True)
            lines += [f"listener {self.secure_port} 127.0.0.1", f"password_file {passwords}"]
            lines += ["require_certificate true", *(f"{key} {path}" for key, path in tls.items())]
        lines += [f"listener {port} 127.0.0.1", "allow_anonymous true", *settings]
        (config := folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        super().__init__([program("mosquitto"), "-c", config], folder / "mosquitto.log", port)

    def publish(self, messages, qos=1, retain=False):
        """(topic, payload) pairs, in order."""
        publish.multiple([(*pair, qos, retain) for pair in messages], "127.0.0.1", self.port)
