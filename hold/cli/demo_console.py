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
        async with demo_hold() as (hold, month):
            links = {}
            for role, did in (("captain", hold.access.captain), ("member", month.featured)):
                links[role], _ = await hold.sessions.make_link(await hold.access.actor(hold.db, did), DAY)
            image = f"{hold.settings.server.addr}/{month.featured_image}"
            facts = {"url": hold.url, "dataDir": str(hold.settings.data_dir), "links": links, "image": image}
            report(facts, lambda: _welcome(hold, links, image))
            sys.stdout.flush()
            await asyncio.Event().wait()


@asynccontextmanager
async def demo_hold() -> AsyncIterator[tuple[Hold, SampleMonth]]:
    """The hold, and the month that has been played on it."""
    clock = _Rewound(DAYS)
    async with _neighbour() as neighbour:
        alerts = {"webhook_url": f"{neighbour}/alerts", "webhook_secret": f"whsec_{secrets.token_hex(16)}"}
        server = {"relays": [neighbour], "public": True}  # It is public, so that a pull needs no login.
        async with throwaway_hold(clock, **SETTINGS, alerts=alerts, server=server) as hold:
            async with AsyncExitStack() as clients:
                month = SampleMonth(hold, clients)
                for day in range(DAYS + 1):
                    clock.days = DAYS - day
                    await month.play(day)
            yield hold, month


@asynccontextmanager
async def _neighbour() -> AsyncIterator[str]:
    """Stands in for a relay that agrees to crawl, and for the operator's webhook."""

    async def answer(request: web.BaseRequest) -> web.Response:
        return web.Response()

    runner = web.ServerRunner(web.Server(answer, access_log=None))
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def _welcome(hold: Hold, links: dict[str, str], image: str) -> None:
    say(f"A hold with a month of sample activity is running at {hold.url}", "bold")
    for role, url in links.items():
        say(f"Sign in as {'the' if role == 'captain' else 'a'} {role}: {url}")
    say(
        f"Each link works once. For another: hold login --url {hold.url} --key {hold.settings.operator_key_path}"
    )
    say(f"Pull a sample image: docker pull {image}")
    say("Ctrl-C stops the hold and removes its data.")
