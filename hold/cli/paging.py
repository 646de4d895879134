"""Lists are fetched page by page, to their end or to --limit."""

from collections.abc import AsyncIterable
from typing import TypeVar

import click

T = TypeVar("T")

limit_option = click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Show at most N rows.")


async def collect(items: AsyncIterable[T], limit: int | None = None) -> list[T]:
    found = []
    async for item in items:
        found.append(item)
        if len(found) == limit:
            break
    return found
