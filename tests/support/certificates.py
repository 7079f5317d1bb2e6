"""A certificate authority of a test's own, made by openssl."""

import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.support.needs import program


class Identity(NamedTuple):
    certificate: Path
    key: Path
    both: Path
    """The key and then the certificate, as Kafka's PEM key store wants them."""


class Authority:
    """`Authority(folder).issue("broker")`. Peers trust `certificate`."""

    def __init__(self, folder, name="authority"):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        extensions = ["basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign"]
        self.certificate, self._key, _ = self._make(name, extensions)

    def issue(self, name, hosts="IP:127.0.0.1,DNS:localhost"):
        """For a server at those hosts, or for a client called `CN=<name>`."""
        extensions = ["basicConstraints=CA:FALSE", f"subjectAltName={hosts}"]
        return self._make(name, extensions, "-CA", self.certificate, "-CAkey", self._key)

    def _make(self, name, extensions, *signer):
        made = Identity(*(self.folder / f"{name}.{kind}" for kind in ("crt", "key", "pem")))
        command = [program("openssl"), "req", "-x509", "-nodes", "-days", "2", *signer]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-subj", f"/CN={name}"]
        command += ["-keyout", made.key, "-out", made.certificate]
        command += [word for extension in extensions for word in ("-addext", extension)]
        subprocess.run(command, check=True, capture_output=True)
        made.both.write_text(made.key.read_text() + made.certificate.read_text())
        return made
