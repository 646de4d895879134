"""How long the console's lists take with 10,000 crew. Run it as `python -m bench.console`."""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import click
import uvloop

from hold.clock import Clock
from hold.logs import configure_logging
from hold.signin.names import note_handle
from tests.support.directory import Directory
from tests.support.harness import Harness, loopback_config
from tests.web.surfer import sign_in

CREW = 10_000

_BATCH = 500
_ROUNDS = 21


async def _fill(hold: Any) -> list[str]:
    """Every member has a handle, and one in twenty an image. Returns their DIDs in the list's order."""
    app, members = hold.app, [hold.stranger() for _ in range(CREW)]
    captain = await app.access.actor(app.db, app.access.captain)
    for start in range(0, CREW, _BATCH):
        await asyncio.gather(*(app.crew.put(captain, each.did) for each in members[start : start + _BATCH]))
    async with app.db.write() as tx:
        for number, member in enumerate(members):
            await note_handle(tx, member.did, f"user{number}.test")
    for member in members[::20]:
        await member.push(member.did.encode())
    return sorted(member.did for member in members)


async def _measure(folder: Path) -> None:
    async with Directory() as directory:
        hold = Harness(loopback_config(folder, directory.url), Clock(), directory)
        await hold.start(quota={"default_limit": "5GB"})
        try:
            dids, surfer = await _fill(hold), await sign_in(hold.operator)
            for name, path in (
                ("Crew, first page", "/admin/crew"),
                ("Crew, near the end", f"/admin/crew?cursor={dids[-30]}"),
                ("Crew, searched for one handle", f"/admin/crew?q=user{CREW - 1}.test"),
                ("Crew, searched for what all match", "/admin/crew?q=user"),
                ("Audit log", "/admin/audit"),
                ("Overview", "/admin"),
            ):
                times = []
                for _ in range(_ROUNDS):
                    started = time.perf_counter()
                    page = await surfer.get(path)
                    times.append(time.perf_counter() - started)
                    if page.status != 200 or not page.rows:
                        raise click.ClickException(f"{path} listed nothing")
                click.echo(f"| {name} | {statistics.median(times) * 1000:.0f} ms |")
        finally:
            await hold.stop()


if __name__ == "__main__":
    configure_logging("error")
    with tempfile.TemporaryDirectory(prefix="hold-bench-") as scratch:
        uvloop.run(_measure(Path(scratch)))
