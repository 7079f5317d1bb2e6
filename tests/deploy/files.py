"""What `deploy/` holds, parsed."""

import json
import re
import shlex

import yaml

from tests.support.needs import ROOT

DEPLOY = ROOT / "deploy"


def read_yaml(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def boards(folder=DEPLOY):
    paths = sorted((folder / "grafana/dashboards").glob("*.json"))
    return {path.stem: json.loads(path.read_text()) for path in paths}


def dockerfile(instruction):
    """The words of each such instruction."""
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")
    return [shlex.split(line) for line in re.findall(f"^{instruction} (.*)", text, re.M)]


def image_environment():
    return dict(word.split("=", 1) for words in dockerfile("ENV") for word in words)
