"""`hold demo --serve`, as a process."""

import asyncio
import json
import os
import signal
import sys
from pathlib import Path
from subprocess import PIPE
from types import SimpleNamespace

import aiohttp
from yarl import URL

from hold.server.console.site import PAGES
from tests.server.console.surfer import Surfer


async def explore(surfer, link):
    """Follows links from the first page, and returns one page for each path."""
    pages, waiting = {}, [(await surfer.do(link, "redeem")).path]
    while waiting:
        target = waiting.pop(0)
        if URL(target).path not in pages:
            page = pages[URL(target).path] = await surfer.get(target)
            assert page.status == 200, target
            waiting += [each["href"] for each in page.find("a") if each["href"].startswith("/")]
    return pages


async def test_the_demo_has_something_on_every_page_and_leaves_nothing_behind(tmp_path):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "hold", "demo", "--serve", "--json"),
        env={"PATH": os.environ["PATH"], "TMPDIR": str(tmp_path)},
        stdout=PIPE,
    )
    try:
        facts = json.loads(await asyncio.wait_for(process.stdout.readuntil(b"\n}\n"), 180))
        assert Path(facts["dataDir"]).parent == tmp_path
        async with aiohttp.ClientSession() as http:
            hold = SimpleNamespace(url=facts["url"], http=http)
            captains, members = [await explore(Surfer(hold), link) for link in facts["links"].values()]
    finally:
        if process.returncode is None:
            process.send_signal(signal.SIGTERM)
    assert await process.wait() == 0 and list(tmp_path.iterdir()) == []
    pages = captains | members
    assert {
        page.path for page in PAGES if page.path.startswith("/a") and "{" not in page.path
    } <= pages.keys()
    lists = {path for path, page in pages.items() if page.find("input", type="search")}
    assert len(lists) > 8 and all(pages[path].rows for path in lists)
