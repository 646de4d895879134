"""What has been noticed of each subject's usage, so that a crossing is alerted once and grace has a start."""

from typing import NamedTuple

from hold.backends.db.base import Sql, Tx


class Marks(NamedTuple):
    own_threshold: int = 0
    operator_threshold: int = 0
    over_since: int | None = None
    in_grace: int = 0


async def read_marks(sql: Sql, subject: str) -> Marks:
    row = await sql.one(
        "SELECT own_threshold, operator_threshold, over_since, in_grace FROM quota_marks WHERE subject = $1",
        subject,
    )
    return Marks(*row) if row else Marks()


async def write_marks(tx: Tx, subject: str, marks: Marks) -> None:
    await tx.run("DELETE FROM quota_marks WHERE subject = $1", subject)
    if marks != Marks():
        await tx.run(
            """INSERT INTO quota_marks (subject, own_threshold, operator_threshold, over_since, in_grace)
               VALUES ($1, $2, $3, $4, $5)""",
            subject,
            *marks,
        )


async def in_grace_since(sql: Sql, instant: int) -> list[str]:
    return await sql.column(
        "SELECT subject FROM quota_marks WHERE in_grace = 1 AND over_since <= $1", instant
    )
