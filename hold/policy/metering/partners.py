"""Partners, and attributing repositories to them, so that a partner's report covers those repositories' usage.

A push may name a partner. If the repository is empty and has no partner yet, it is attributed to that one for good.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from hold.backends.db.base import Database, Sql
from hold.backends.db.search import containing
from hold.base.clock import DAY, Clock, format_instant
from hold.base.errors import BadRequest
from hold.base.quantities import Instant
from hold.policy.metering.readings import of_repository, read_meters
from hold.records.audit import audit
from hold.records.crew.access import Actor
from hold.records.ledger.totals import Plan
from hold.records.pds.writer import Change

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:@/+-]{0,127}")
_SELECT = "SELECT id, name, created_at, (SELECT COUNT(*) FROM attributions WHERE partner = id) FROM partners"


class Partner(NamedTuple):
    id: str
    name: str
    created_at: Instant
    repositories: int

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "name": self.name,
            "createdAt": format_instant(self.created_at),
            "repositories": self.repositories,
        }


async def is_partner(sql: Sql, partner: str) -> bool:
    return bool(_ID.fullmatch(partner) and await sql.one("SELECT 1 FROM partners WHERE id = $1", partner))


@dataclass(frozen=True)
class Partners:
    db: Database
    clock: Clock

    async def put(self, actor: Actor, partner: str, name: str | None) -> Partner:
        """Create or rename a partner. If `name` is None, an existing partner keeps its name."""
        actor.require_captain()
        if not _ID.fullmatch(partner):
            raise BadRequest(
                "InvalidPartner",
                f"{partner[:140]!r} is not a partner id: use up to 128 letters, digits and . _ : @ / + -, "
                "and start with a letter or digit",
            )
        now = self.clock.now()
        async with self.db.write() as tx:
            await tx.run(
                """INSERT INTO partners (id, name, created_at) VALUES ($1, COALESCE($2, ''), $3)
                   ON CONFLICT (id) DO UPDATE SET name = COALESCE($2, partners.name)""",
                partner,
                name,
                now,
            )
            await audit(tx, now, actor.did, "partner.set", None, id=partner, name=name)
            [row] = await tx.all(f"{_SELECT} WHERE id = $1", partner)
        return Partner(*row)

    async def page(self, after: str = "", limit: int = 100, search: str = "") -> list[Partner]:
        rows = await self.db.scan(
            f"{_SELECT} WHERE id > $1 AND LOWER(id || ' ' || name) LIKE $3 ESCAPE '!' ORDER BY id LIMIT $2",
            after,
            limit,
            containing(search),
        )
        return [Partner(*row) for row in rows]

    async def attribute(self, change: Change, plan: Plan, repository: str, partner: str) -> list[str]:
        """Give an empty repository to the partner that a push names. Returns warnings, and never fails the push.

        An unknown partner gets a warning, because the attribution cannot be made later.
        """
        if plan.repositories_before[repository].manifests:
            return []
        tx, user = change.tx, plan.user
        if not await is_partner(tx, partner):
            return [f"there is no partner {partner[:128]!r}, so this push attributes nothing"]
        earlier = await read_meters(tx, of_repository(user, repository), change.now // DAY + 1, change.now)
        if await tx.run(
            """INSERT INTO attributions
                   (user_did, repository, partner, attributed_at, earlier_byte_hours, earlier_egress)
               VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (user_did, repository) DO NOTHING""",
            *(user, repository, partner, change.now, *earlier[user, repository]),
        ):
            await audit(
                tx, change.now, user, "repository.attributed", user, repository=repository, partner=partner
            )
        return []
