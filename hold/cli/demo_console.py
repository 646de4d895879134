"""`hold demo --serve`: a throw-away hold whose clock starts a month ago, so that a month's activity can be played."""

import asyncio
import secrets
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import click
from aiohttp import web

from hold.app import Hold
from hold.base.clock import DAY, Clock
from hold.base.did import Did
from hold.base.logs import configure_logging
from hold.base.quantities import Instant
from hold.cli.output import report, say
from hold.cli.sample_month import DAYS, SETTINGS, SampleMonth
from hold.cli.throwaway import throwaway_hold


class _Rewound(Clock):
    def __init__(self, days: int) -> None:
        self.days = days

    def now(self) -> Instant:
        return super().now() - self.days * DAY


async def serve_demo_console() -> None:
    """Serve the demo hold until Ctrl-C or SIGTERM."""
    click.echo("Playing a month of activity...", err=True)
    with suppress(asyncio.CancelledError):
        async with demo_hold() as (hold, member):
            links = {}
            for role, did in (("captain", hold.access.captain), ("member", member)):
                links[role], _ = await hold.sessions.make_link(await hold.access.actor(hold.db, did), DAY)
            facts = {"url": hold.url, "dataDir": str(hold.settings.data_dir), "links": links}
            report(facts, lambda: _welcome(hold, links))
            sys.stdout.flush()
            await asyncio.Event().wait()


@asynccontextmanager
async def demo_hold() -> AsyncIterator[tuple[Hold, Did]]:
    """The hold, and the DID of the member with the most to see."""
    clock = _Rewound(DAYS)
    async with _neighbour() as neighbour:
        alerts = {"webhook_url": f"{neighbour}/alerts", "webhook_secret": f"whsec_{secrets.token_hex(16)}"}
        async with throwaway_hold(clock, **SETTINGS, alerts=alerts, server={"relays": [neighbour]}) as hold:
            async with AsyncExitStack() as clients:
                configure_logging("critical")  # some sample alerts fail on purpose, so do not log them
                clients.callback(configure_logging, "error")
                month = SampleMonth(hold, clients)
                for day in range(DAYS + 1):
                    clock.days = DAYS - day
                    await month.play(day)
            yield hold, month.featured


@asynccontextmanager
async def _neighbour() -> AsyncIterator[str]:
    """Stands in for a relay that agrees to crawl, and for a webhook that has gone."""

    async def answer(request: web.BaseRequest) -> web.Response:
        return web.Response(status=200 if request.path.startswith("/xrpc/") else 410)

    runner = web.ServerRunner(web.Server(answer, access_log=None))
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def _welcome(hold: Hold, links: dict[str, str]) -> None:
    say(f"A hold with a month of sample activity is running at {hold.url}", "bold")
    for role, url in links.items():
        say(f"Sign in as {'the' if role == 'captain' else 'a'} {role}: {url}")
    say(
        f"Each link works once. For another: hold login --url {hold.url} --key {hold.settings.operator_key_path}"
    )
    say("Ctrl-C stops the hold and removes its data.")
