import asyncio
import os

from tests.images.gc.helpers import unreported_push
from tests.ops.helpers import faults
from tests.support.callers import Refused
from tests.support.engines import on_sqlite


@on_sqlite
async def test_pushes_that_fill_the_database_are_kept_or_refused_whole(hold):
    member = await hold.member()
    images = [await unreported_push(member, os.urandom(10)) for _ in range(24)]

    async def limit_pages(room):
        async with hold.app.db.write() as tx:
            await tx.all(f"PRAGMA max_page_count = {await tx.value('PRAGMA page_count') + room}")

    async def accepted(image):
        try:
            return await member.notify(image)
        except Refused as refused:
            assert refused.kind == (503, "DatabaseUnavailable")

    await limit_pages(8)
    answers = [await accepted(images[0])]
    for start in range(1, len(images), 4):
        answers += await asyncio.gather(*map(accepted, images[start : start + 4]))
    kept = {member.uri(image.digest) for image, answer in zip(images, answers, strict=True) if answer}
    assert 0 < len(kept) < len(images)
    assert {record["value"]["manifest"] for record in await hold.records("manifest")} == kept
    assert (await member.used(), await faults(hold)) == (10 * len(kept), [])

    await limit_pages(100_000)
    assert all(await asyncio.gather(*map(accepted, images)))
    assert (await member.used(), await faults(hold)) == (10 * len(images), [])
