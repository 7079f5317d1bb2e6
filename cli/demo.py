"""`kalmon demo`."""

from typing import Annotated

import typer

from kalmon.cli.common import MonitorNames


def demo(
    seconds: Annotated[
        float | None,
        typer.Option(min=0, metavar="N", help="Stop this long after the first estimate"),
    ] = None,
    monitor: MonitorNames = None,
) -> None:
    """Run everything on this machine, with simulated fleets and scripted incidents."""
    import asyncio

    from kalmon.connectors.demo.show import run_demo
    from kalmon.monitors import Monitor, load_monitor, monitor_names

    monitors = [load_monitor(name) for name in dict.fromkeys(monitor or monitor_names())]
    asyncio.run(
        run_demo([m for m in monitors if type(m).simulate is not Monitor.simulate], seconds)
    )
