"""A large hold: start-up, memory, size on disk, and how the long jobs grow."""

import re
import sqlite3
import sys
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, closing
from pathlib import Path

from bench.figures import Figure, Samples, require, timed
from bench.images import by_key, random_blobs
from bench.load import run
from bench.quota import download_repo
from bench.site import Site
from bench.stage import Stage

_JOBS = ("GC", "Export", "`hold check`")


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    small, large = stage.scaled(100_000), stage.scaled(1_000_000)
    sites = {records: await stage.kept_site(records) for records in (small, large)}
    seconds: defaultdict[tuple[str, int], list[float]] = defaultdict(list)
    peaks = {
        records: [await _run_jobs(site, records, seconds) for _ in stage.rounds]
        for records, site in sites.items()
    }
    for _ in stage.rounds:
        with timed(seconds["help", 0]):
            await run(Path(sys.executable).with_name("hold"), "--help")

    yield Figure(f"Start-up at {large:,} records", Samples(seconds["start", large], "s"), at_most=2)
    yield Figure("`hold --help`", Samples(seconds["help", 0], "s"), at_most=0.3)
    work = f"Peak server memory at {large:,} records and blobs, through export and GC"
    yield Figure(work, Samples(peaks[large], "MB"), at_most=250)
    counts = {records: _count(site) for records, site in sites.items()}
    for job in _JOBS:
        ours, base = (
            Samples([each * 1e6 / counts[records][0] for each in seconds[job, records]], "µs")
            for records in (large, small)
        )
        yield Figure(f"{job}, for each record, at {large:,}", ours, f"at {small:,}", base)
    records, stored, frame = counts[large]
    yield Figure(
        "Database for each record, with every index and blob row", Samples([stored / records], "bytes")
    )
    yield Figure("And for each push, while it is in the firehose window", Samples([frame], "bytes"))


async def _run_jobs(site: Site, records: int, seconds: defaultdict[tuple[str, int], list[float]]) -> float:
    """Returns the server's peak memory."""
    await site.shelf.put(by_key(random_blobs(records // 100)))
    async with AsyncExitStack() as stack:
        with timed(seconds["start", records]):
            process = await stack.enter_async_context(site.serving())
            await process.head()
        with timed(seconds["Export", records]):
            await download_repo(process)
        with timed(seconds["GC", records]):
            report = await process.gc()
        require(report["scannedBlobs"] > records and report["deletedBlobs"] >= records // 100, str(report))
        with timed(seconds["`hold check`", records]):
            checked = await process.command("check")
        require(checked.returncode == 0, checked.stdout + checked.stderr)
        status = Path(f"/proc/{process.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+) kB", status)[0]) / 1024


def _count(site: Site) -> tuple[int, int, int]:
    """Records, the bytes in use apart from the event log, and the bytes of the latest frame."""
    with closing(sqlite3.connect(site.settings.sqlite_path)) as db:
        return tuple(
            db.execute(
                """SELECT (SELECT COUNT(*) FROM repo_records),
                          (SELECT SUM(pgsize) FROM dbstat WHERE name <> 'repo_events'),
                          (SELECT LENGTH(frame) FROM repo_events ORDER BY seq DESC LIMIT 1)"""
            ).fetchone()
        )
