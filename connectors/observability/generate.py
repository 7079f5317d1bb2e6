"""The files that `kalmon dashboards` writes."""

import json
from collections.abc import Sequence
from pathlib import Path

import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from kalmon.connectors.observability.monitor_board import monitor_board
from kalmon.connectors.observability.rules import fleet_rules, service_rules
from kalmon.connectors.observability.service_boards import health_board, overview_board
from kalmon.monitors import KalmonError
from kalmon.stream.settings import Settings

_NOTICE = "Written by `kalmon dashboards`, which overwrites edits."


def generate(settings: Settings, names: Sequence[str], runbooks: str) -> dict[Path, str]:
    """Each file's text, by its place in a folder laid out like `deploy/`."""
    monitors = [settings.monitor(name) for name in names]
    boards = {"overview": overview_board(monitors), "service": health_board()}
    groups = {"service": service_rules(runbooks)}
    for monitor in monitors:
        if monitor.name in boards:
            raise KalmonError(f"Another board is named {monitor.name!r}. Rename the monitor.")
        rules = settings.rules_for(monitor)
        boards[monitor.name] = monitor_board(monitor, rules)
        groups[monitor.name] = fleet_rules(monitor, rules, runbooks)
    files = {}
    for name, board in boards.items():
        built = board.description(_NOTICE).build()
        text = json.dumps(built, cls=JSONEncoder, indent=1, ensure_ascii=False)
        files[Path("grafana", "dashboards", f"{name}.json")] = f"{text}\n"
    for name, group in groups.items():
        text = yaml.safe_dump(group, sort_keys=False, width=96, allow_unicode=True)
        files[Path("prometheus", "rules", f"{name}.yml")] = f"# {_NOTICE}\n{text}"
    return files


def write(files: dict[Path, str], folder: Path) -> None:
    for place, text in files.items():
        path = folder / place
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8", newline="\n")
        except OSError as error:
            raise KalmonError(f"{path}: {error.strerror}. Give another --out.") from None
