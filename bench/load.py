"""Making load: clients that each wait for an answer before asking again."""

import asyncio
import re
from collections.abc import Iterable, Mapping, Sequence
from subprocess import PIPE
from time import perf_counter
from typing import Any, NamedTuple

import aiohttp
import orjson

from bench.figures import require
from bench.images import LAYERS, Image
from hold.base.did import Did


class Post(NamedTuple):
    url: str
    token: str
    body: bytes


async def post_all(posts: Sequence[Post], clients: int) -> tuple[float, list[Any]]:
    """Returns requests a second, and the answers."""
    queue, answers = iter(posts), []

    async def client(http: aiohttp.ClientSession) -> None:
        for url, token, body in queue:
            headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
            async with http.post(url, data=body, headers=headers) as response:
                answers.append(await response.read())
                require(response.ok, f"{url} answered {response.status}: {answers[-1][:200]!r}")

    async with aiohttp.ClientSession() as http:
        started = perf_counter()
        await asyncio.gather(*(client(http) for _ in range(clients)))
        return len(posts) / (perf_counter() - started), list(map(orjson.loads, answers))


def notifications(callers: Mapping[Did, Any], images: Iterable[Image]) -> list[Post]:
    """One token for each user, as an AppView has."""
    tokens = {user: caller.token() for user, caller in callers.items()}
    return [
        Post(
            f"{callers[image.user].target.url}/xrpc/io.atcr.hold.notifyManifest",
            tokens[image.user],
            orjson.dumps(image.notification),
        )
        for image in images
    ]


async def notify_all(posts: Sequence[Post], clients: int) -> float:
    rate, answers = await post_all(posts, clients)
    require(all(answer["layersCreated"] == LAYERS for answer in answers), "a push made too few layer records")
    return rate


async def run(*command: object) -> str:
    """Returns what it printed."""
    process = await asyncio.create_subprocess_exec(*map(str, command), stdout=PIPE, stderr=PIPE)
    output, errors = await process.communicate()
    require(process.returncode == 0, f"{command[0]} failed: {errors.decode()[-500:]}")
    return output.decode()


async def wrk(url: str, seconds: int) -> float:
    """GETs a second over 16 connections."""
    report = await run("wrk", "--threads=1", "--connections=16", f"--duration={seconds}s", url)
    require("Non-2xx" not in report and "Socket errors" not in report, f"wrk saw errors:\n{report}")
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", report)[0])
