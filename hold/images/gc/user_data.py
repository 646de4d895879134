"""What GC stores about one user. None of it is erased, because it keeps blobs from being deleted too early."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Sql
from hold.base.clock import format_instant
from hold.base.did import Did
from hold.records.blob_lifetime.claims import claims_of, has_claims
from hold.records.blob_lifetime.unreconciled import find_unreconciled


@dataclass(frozen=True)
class GcData:
    db: Database

    async def export_user(self, sql: Sql, user: Did) -> Any:
        claims = (
            {"digest": digest, "size": size, "state": state, "at": format_instant(at)}
            async for digest, size, state, at in claims_of(sql, user)
        )
        waiting = await find_unreconciled(sql, user)
        return {"claims": claims, **({"unreconciled": waiting._asdict()} if waiting else {})}

    async def erase_user(self, user: Did) -> Sequence[str]:
        kept = []
        if await has_claims(self.db, user):
            kept.append("Which blobs you uploaded, checked or used, until they are collected.")
        if await find_unreconciled(self.db, user):
            kept.append("That your PDS has not been read, and why, until GC stops waiting for it.")
        # In a report's errors a space follows each DID. Searching with the space avoids matching a longer DID.
        named = "SELECT 1 FROM gc_runs WHERE REPLACE(report, $1, '') <> report LIMIT 1"
        if await self.db.scan(named, f"{user} "):
            kept.append("Reports of GC runs that name you, until later runs replace them.")
        return kept
