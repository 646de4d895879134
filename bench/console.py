"""How long the console's lists take with many crew."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from bench.figures import Figure, Samples, require, timed
from bench.stage import Stage
from hold.accounts.signin.known_handles import note_handle
from hold.base.clock import Clock
from tests.server.console.surfer import sign_in
from tests.support.harness import Harness, loopback_config

_BATCH = 500
_REQUESTS = 21


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    crew = stage.scaled(10_000)
    hold = Harness(
        loopback_config(stage.empty_folder("scratch"), stage.directory.url), Clock(), stage.directory
    )
    await hold.start(quota={"default_limit": "5GB"})
    try:
        dids, surfer = await _fill(hold, crew), await sign_in(hold.operator)
        for name, path in (
            ("the last of the crew", f"/admin/crew?cursor={dids[-30]}"),
            ("a search for one handle", f"/admin/crew?q=user{crew - 1}.test"),
            ("the overview", "/admin"),
        ):
            seconds: list[float] = []
            for _ in range(_REQUESTS):
                with timed(seconds):
                    page = await surfer.get(path)
                require(page.status == 200 and page.rows, f"{path} listed nothing")
            yield Figure(
                f"Console with {crew:,} crew: {name}", Samples([each * 1000 for each in seconds], "ms")
            )
    finally:
        await hold.stop()


async def _fill(hold: Any, crew: int) -> list[str]:
    """Every member has a handle, and one in twenty an image. Returns their DIDs in the list's order."""
    app, members = hold.app, [hold.stranger() for _ in range(crew)]
    captain = await app.access.actor(app.db, app.access.captain)
    for start in range(0, crew, _BATCH):
        await asyncio.gather(*(app.crew.put(captain, each.did) for each in members[start : start + _BATCH]))
    async with app.db.write() as tx:
        for number, member in enumerate(members):
            await note_handle(tx, member.did, f"user{number}.test")
    for member in members[::20]:
        await member.push(member.did.encode())
    return sorted(member.did for member in members)
