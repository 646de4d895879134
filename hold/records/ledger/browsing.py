"""Everyone's repositories, largest first."""

import re
from typing import NamedTuple

from hold.backends.db.base import Database
from hold.backends.db.search import containing
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.base.quantities import Size
from hold.base.units import MAX_SIZE

_CURSOR = re.compile(r"([0-9]{1,16}) (\S*) (.*)", re.DOTALL)


class OwnedRepository(NamedTuple):
    size: Size
    owner: Did
    name: str
    manifests: int

    @property
    def cursor(self) -> str:
        return f"{self.size} {self.owner} {self.name}"


async def largest_repositories(
    db: Database, *, search: str, cursor: str, limit: int
) -> list[OwnedRepository]:
    """`search` is a part of the repository's name, or of its owner's DID, handle or name."""
    after = _CURSOR.fullmatch(cursor or f"{MAX_SIZE}  ")
    if after is None:
        raise BadRequest("InvalidRequest", "the cursor is not one that this list gave")
    rows = await db.scan(
        """SELECT size, user_did, name, manifests FROM repositories
           WHERE (size < $1 OR (size = $1 AND (user_did, name) > ($2, $3))) AND (
               LOWER(name) LIKE $4 ESCAPE '!' OR LOWER(user_did) LIKE $4 ESCAPE '!' OR user_did IN (
                   SELECT user_did FROM known_handles WHERE handle LIKE $4 ESCAPE '!'
                   UNION SELECT user_did FROM owner_names WHERE name LIKE $4 ESCAPE '!'
               )
           ) ORDER BY size DESC, user_did, name LIMIT $5""",
        *(int(after[1]), after[2], after[3], containing(search), limit),
    )
    return [OwnedRepository(*row) for row in rows]
