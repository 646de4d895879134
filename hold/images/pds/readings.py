"""Where each user's repo was last seen, and at which revision."""

from typing import NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.images.pds.connection import UserPds


class LastReading(NamedTuple):
    pds_url: str
    rev: str
    """The highest revision seen at that PDS. It is empty if none is known."""
    settled: str | None
    """If the last reading left nothing to do: a summary of all that its outcome depended on."""


async def last_reading(sql: Sql, user: Did) -> LastReading | None:
    row = await sql.one("SELECT pds_url, rev, settled FROM pds_readings WHERE user_did = $1", user)
    return LastReading(*row) if row else None


def reason_for_doubt(last: LastReading | None, pds: UserPds, rev: str) -> str | None:
    if last and last.pds_url != pds.url:
        return "the account has moved to another PDS"
    if last and rev and rev < last.rev:
        return "the repo has gone back to an earlier revision"
    return None


async def note_reading(tx: Tx, user: Did, reading: LastReading) -> None:
    await tx.run(
        """INSERT INTO pds_readings (user_did, pds_url, rev, settled) VALUES ($1, $2, $3, $4)
           ON CONFLICT (user_did) DO UPDATE SET pds_url = $2, rev = $3, settled = $4""",
        user,
        *reading,
    )


async def note_sighting(tx: Tx, user: Did, pds_url: str, rev: str = "") -> None:
    """Between readings. A move, or a revision that went back, is left for the next reading to notice."""
    await tx.run(
        """INSERT INTO pds_readings (user_did, pds_url, rev) VALUES ($1, $2, $3) ON CONFLICT (user_did)
           DO UPDATE SET rev = $3 WHERE pds_readings.pds_url = $2 AND pds_readings.rev < $3""",
        user,
        pds_url,
        rev,
    )


async def forget_reading(tx: Tx, user: Did) -> None:
    await tx.run("DELETE FROM pds_readings WHERE user_did = $1", user)
