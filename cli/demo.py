"""`kalmon demo`."""

from typing import Annotated

import typer

from kalmon.cli.common import MonitorNames

_ORDER = ("thermal", "water", "plume", "grid", "finance")


def demo(
    seconds: Annotated[
        float, typer.Option(min=0, metavar="N", help="Stop this long after the first estimate")
    ] = 3600,
    monitor: MonitorNames = None,
) -> None:
    """Run everything here, on simulated fleets with incidents."""
    import asyncio

    from kalmon.connectors.demo.show import run_demo
    from kalmon.monitors import KalmonError, Monitor, load_monitor, monitor_names

    named = [load_monitor(name) for name in dict.fromkeys(monitor or [*_ORDER, *monitor_names()])]
    playable = [each for each in named if type(each).simulate is not Monitor.simulate]
    if monitor and (mute := [each.name for each in named if each not in playable]):
        raise KalmonError(f"The {mute[0]} monitor has no simulator. Leave it out of the demo.")
    asyncio.run(run_demo(playable, seconds))
