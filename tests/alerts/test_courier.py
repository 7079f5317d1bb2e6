"""A courier and a real Alertmanager, with no Kafka."""

import asyncio

import aiohttp

from kalmon.alerts import alertmanager
from kalmon.alerts.courier import Courier
from kalmon.alerts.ledger import Ledger
from tests.alerts.test_ledger import feed
from tests.support.alertmanager import Alertmanager, Webhook
from tests.support.servers import wait_for


def test_an_end_that_alertmanager_took_and_never_told_outlasts_a_long_outage(tmp_path):
    ledger, hold_s = feed(Ledger(), "F1"), 2

    async def story(manager, hook):
        async def until(condition):
            await asyncio.to_thread(wait_for, condition, 30)

        async with aiohttp.ClientSession() as session:
            target = alertmanager.Alertmanager(session, manager.url, manager.url)
            courier = Courier(ledger, target, 60, hold_s)
            running = asyncio.create_task(courier.run())
            await until(hook.alerts)
            await asyncio.to_thread(manager.wait_until_answered)
            feed(ledger, "R1")
            while list(ledger.open_records()):
                await asyncio.sleep(0.01)
            # This blocks the loop, so the courier does not see the server again.
            manager.stop()
            await until(lambda: courier.outcomes["failed"] > hold_s + 1)
            assert hook.statuses() == ["firing"]
            await asyncio.to_thread(manager.start)
            await until(lambda: hook.statuses() == ["firing", "resolved"])
            running.cancel()

    with Webhook() as hook, Alertmanager(tmp_path, hook.url, group_interval="1h") as manager:
        asyncio.run(story(manager, hook))
