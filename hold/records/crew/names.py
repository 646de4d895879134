"""Which DID each handle or member's name stands for in the names of images.

A name stays bound until an admin frees it. Otherwise someone could inherit it, and supply the images that nodes pull.
"""

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.base.quantities import Instant
from hold.records.audit import audit

MOST_NAMES = 100

_IS_MEMBERS_NAME = "name NOT LIKE '%.%'"  # An imported record must not claim a handle.


async def bound_to(sql: Sql, name: str) -> Did | None:
    did: Did | None = await sql.value("SELECT user_did FROM owner_names WHERE name = $1", name)
    return did


async def bound_names(sql: Sql, did: Did) -> list[str]:
    """The newest is first."""
    return await sql.column(
        "SELECT name FROM owner_names WHERE user_did = $1 ORDER BY bound_at DESC, name", did
    )


async def bind_name(tx: Tx, name: str, did: Did, now: Instant, actor: Did | None) -> None:
    owner = await bound_to(tx, name)
    if owner == did:
        return
    if owner is not None:
        raise BadRequest(
            "NameTaken", f"{name} is bound to {owner}: an admin can run `hold crew free-name {name}`"
        )
    if len(await bound_names(tx, did)) >= MOST_NAMES:
        raise BadRequest("InvalidName", f"{did} has {MOST_NAMES} names already: an admin must free one")
    await tx.run("INSERT INTO owner_names (name, user_did, bound_at) VALUES ($1, $2, $3)", name, did, now)
    await audit(tx, now, actor, "name.bound", did, name=name)


async def unbind_name(tx: Tx, name: str) -> None:
    await tx.run("DELETE FROM owner_names WHERE name = $1", name)


async def unbound_members_names(sql: Sql) -> list[str]:
    return await sql.column(
        f"SELECT name FROM crew WHERE {_IS_MEMBERS_NAME} AND name NOT IN (SELECT name FROM owner_names)"
    )


async def bind_members_names(tx: Tx, now: Instant) -> None:
    """After a repair, or an import, which brings the crew records and nothing private."""
    await tx.run(
        f"""INSERT INTO owner_names (name, user_did, bound_at)
           SELECT name, MIN(did), CAST($1 AS BIGINT) FROM crew WHERE {_IS_MEMBERS_NAME} GROUP BY name
           ON CONFLICT (name) DO NOTHING""",
        now,
    )
