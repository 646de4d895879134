import os
from contextlib import nullcontext

from hold.backends.db.connect import connect
from hold.ops.check import check
from hold.ops.tables import declared_tables
from tests.images.gc.helpers import record_layers, unreported_push
from tests.support.xrpc import push_index


async def faults(hold, **options):
    """What `hold check` says of a hold under test, running or not."""
    return (await check(hold.settings, hold.clock, **options)).faults


async def populate(hold):
    """Some of everything that the indexes hold. Returns two members and an image of the first."""
    alice, bob = await hold.member(role="builder"), await hold.member(permissions=["blob:write"])
    await hold.operator.call("putPool", name="team", limit=10**6, members=[alice.did, bob.did])
    base = os.urandom(300)
    first = await alice.push(base, os.urandom(10), repository="old")
    image = await alice.push(base, os.urandom(20), direct=True, tag="v1")
    await alice.notify(image, "copy")
    await alice.push(base, repository="old")
    await alice.delete(first)  # the oldest repository stays the oldest, though no record shows it
    await push_index(alice, image)
    await alice.call("putRetentionPolicy", repositories="old", keepLast=5)
    await alice.call("putImmutableTags", repositories="*", tags=["v*"])
    await alice.notify(image, direct=True, tag="v1")
    await bob.push(base, os.urandom(30))
    await record_layers(bob, await unreported_push(bob, os.urandom(40), base))
    await bob.call("notifyManifest", userDid=alice.did, repository="app", operation="pull")
    return alice, bob, image


async def run_sql(hold, *statements):
    """A hold in this event loop lends its own writer: a second one would block the loop that it waits for."""
    in_this_loop = hasattr(hold, "app") and not hold.http.closed
    async with nullcontext(hold.app.db) if in_this_loop else connect(hold.settings) as db, db.write() as tx:
        for statement in statements:
            await tx.run(statement)


async def contents(settings):
    """Every row of every table."""
    async with connect(settings) as db:
        return {
            name: [row async for rows in table.pages(db) for row in rows]
            for name, table in declared_tables().items()
        }
