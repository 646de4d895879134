"""Whether this database owns its store, and what to tell the operator if it does not."""

from enum import Enum
from typing import NamedTuple


class Standing(Enum):
    OWNER = "owner"
    CONTESTED = "contested"
    """It is the owner, but another database has served from the store since it was last adopted."""
    TWINNED = "twinned"
    """It took the store over from a running hold with the same id. One of the two is a snapshot of the other."""
    COPY = "copy"
    """It was restored or copied, and has not been adopted since."""
    DISPLACED = "displaced"
    """The store names another database, or a later state of this one."""
    UNMARKED = "unmarked"
    """The store has blobs and names no database."""


_QUIET = "Until it is adopted, this hold also sends no crawl request, payment or alert to users"
_CAUSES = {
    Standing.CONTESTED: "another database has served from this storage ({visitor}). Stop that one, then run "
    "`hold gc adopt` here",
    Standing.TWINNED: "this database and another ({visitor}) are the same but for their age, so one is a snapshot of "
    f"the other. Stop the snapshot, then run `hold gc adopt` on the real hold. {_QUIET}",
    Standing.COPY: "this database was restored or copied. In a drill, leave it so. If it replaces the hold that it "
    f"came from, stop that one for good, and run `hold gc adopt` while this one serves. {_QUIET}",
    Standing.DISPLACED: "this storage belongs to another database, which may be a snapshot or a later state of this "
    "one. If this is the real hold and has all its records, stop any other that uses the storage, then run "
    f"`hold gc adopt`. {_QUIET}",
    Standing.UNMARKED: "this storage already held blobs. Check that no other hold uses it and that this one has "
    "all its records, then run `hold gc adopt`",
}


class Ownership(NamedTuple):
    standing: Standing
    visitor: str = ""
    """If it is contested or twinned: which other database served from the store, and when."""

    @property
    def may_delete(self) -> bool:
        return self.standing is Standing.OWNER

    @property
    def may_act_outside(self) -> bool:
        """False if this database may be a second one beside the real hold."""
        return self.standing not in (Standing.TWINNED, Standing.COPY, Standing.DISPLACED)

    @property
    def problem(self) -> str | None:
        """Why nothing is deleted, and what to do about it."""
        return None if self.may_delete else _CAUSES[self.standing].format(visitor=self.visitor)
