"""The states of a blob, and the events that move it from one to another.

A blob's state is not stored. It follows from its row in the table `blobs`, and from what points to the blob.

Three states have no row:

    ABSENT      The hold knows of no such blob. It was never uploaded, or it has been deleted.
    UPLOADING   An upload has been hashed, and its bytes are being given their final key in storage.
    MISSING     A manifest references it, but storage does not have it. Uploading it again repairs that.

In three states the blob is STORED. It can be downloaded, and a new manifest can reference it:

    PENDING     No manifest references it yet. A user uploaded it or found it, and is expected to push one.
    REFERENCED  A recorded manifest needs it, as a layer, as its config, or as the manifest's own bytes.
    ORPHANED    No manifest references it, and none is expected.

In two states a deletion has begun. The blob counts as absent, whether or not storage still has it:

    CONDEMNED   A request to delete it may still reach storage, so an upload of it must wait.
    LAPSED      No such request can take effect any more, but nobody knows whether one did.

The usual life is ABSENT, UPLOADING, PENDING, REFERENCED, ORPHANED, CONDEMNED, and ABSENT again. Nothing leads
from REFERENCED to CONDEMNED, or from CONDEMNED to a stored state. That is why GC can run beside pushes.

A stored blob can also be *damaged*: storage has other bytes under its key. It is kept and collected as usual, but
counts as absent to downloads and to new manifests until an upload replaces it.

Being PENDING or ORPHANED is not enough to be condemned: `keep_rule.py` lists the other reasons to stay.
`deletion.py` carries out CONDEMN, DELETE and LAPSE, and `transitions.py` the other events.

A restore, an import or a repair is outside the table. Each rebuilds the references from the signed records, so a
blob can gain or lose references in any state, and each restarts the grace of every blob.
"""

from enum import Enum, Flag, auto
from typing import NamedTuple

from hold.backends.db.base import Sql
from hold.base.digest import Digest
from hold.base.quantities import EPOCH, MB, Instant
from hold.records.blob_lifetime.numbering import id_of


class BlobState(Flag):
    ABSENT = auto()
    UPLOADING = auto()
    MISSING = auto()
    PENDING = auto()
    REFERENCED = auto()
    ORPHANED = auto()
    CONDEMNED = auto()
    LAPSED = auto()


ABSENT, UPLOADING, MISSING, PENDING, REFERENCED, ORPHANED, CONDEMNED, LAPSED = BlobState

NO_ROW = ABSENT | UPLOADING | MISSING
STORED = PENDING | REFERENCED | ORPHANED
DELETION_BEGUN = CONDEMNED | LAPSED
UNCHANGED = BlobState(0)


class Event(Enum):
    PUBLISH = "An upload has the right hash, and is about to get its final key."
    ABANDON = "That upload is aborted, or expires."
    UPLOAD = "That upload has its final key."
    FIND = "Storage turns out to have a blob that has no row."
    CHECK = "A writer asks whether the blob exists, and so will not upload it."
    REFERENCE = "A manifest that needs the blob is recorded."
    DEREFERENCE = "A manifest that needed the blob is removed."
    RELEASE = "A user gives up their pending blobs."
    CONDEMN = "GC, a release or the emptying of a trash finds no reason to keep the blob."
    DELETE = "Storage confirms that it has deleted the blob."
    LAPSE = "Storage refuses the deletion, or the time for it runs out."
    FORGET = "The row can no longer be trusted, so storage must be asked again."


class Transition(NamedTuple):
    """The event takes a blob from any state in `before` to one of those in `after`."""

    event: Event
    before: BlobState
    after: BlobState


# An event does not happen to a blob in a state that is not listed for it.
# fmt: off
TRANSITIONS = (
    Transition(Event.PUBLISH,      NO_ROW | LAPSED,                      UPLOADING),
    Transition(Event.PUBLISH,      STORED,                               UNCHANGED),
    Transition(Event.ABANDON,      UPLOADING,                            NO_ROW),
    Transition(Event.UPLOAD,       UPLOADING | STORED,                   PENDING | REFERENCED),
    Transition(Event.FIND,         NO_ROW,                               STORED),
    Transition(Event.CHECK,        PENDING | ORPHANED,                   PENDING),
    Transition(Event.CHECK,        REFERENCED,                           UNCHANGED),
    Transition(Event.REFERENCE,    STORED,                               REFERENCED),
    Transition(Event.DEREFERENCE,  REFERENCED,                           STORED),
    Transition(Event.DEREFERENCE,  MISSING,                              MISSING | ABSENT),
    Transition(Event.RELEASE,      PENDING,                              PENDING | ORPHANED),
    Transition(Event.CONDEMN,      PENDING | ORPHANED | DELETION_BEGUN,  CONDEMNED),
    Transition(Event.DELETE,       DELETION_BEGUN,                       ABSENT),
    Transition(Event.LAPSE,        CONDEMNED,                            LAPSED),
    Transition(Event.FORGET,       STORED | DELETION_BEGUN,              NO_ROW),
)
# fmt: on

ALLOWED_IN = {
    event: BlobState(sum(row.before.value for row in TRANSITIONS if row.event is event)) for event in Event
}
"""The states in which each event may happen."""

LARGEST_METADATA = 4 * MB
"""A larger blob is not taken for a config or a manifest."""

# The column `blobs.condemned_until` is NULL for a stored blob. Otherwise it is the last instant at which a request
# to delete the blob could take effect. Other modules test it only through the SQL conditions below.

IS_STORED = "condemned_until IS NULL"
ALREADY_LAPSED = EPOCH
"""The value to write when it is known that no request is under way."""


def is_condemned_at(now: str) -> str:
    """`now` is a parameter, such as $2. The condition is false for a stored blob, and never NULL."""
    return f"COALESCE(condemned_until, 0) >= {now}"


def is_lapsed_at(now: str) -> str:
    return f"condemned_until < {now}"


def state_of_row(now: str) -> str:
    """SQL for the value of the state of a row of `blobs b`."""
    return f"""CASE
        WHEN {is_condemned_at(now)} THEN {CONDEMNED.value}
        WHEN {is_lapsed_at(now)} THEN {LAPSED.value}
        WHEN EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id) THEN {REFERENCED.value}
        WHEN EXISTS (SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id AND c.state = 'pending')
            THEN {PENDING.value}
        ELSE {ORPHANED.value}
    END"""


_STATE = f"""SELECT COALESCE((SELECT {state_of_row("$2")} FROM blobs b WHERE digest = $1), CASE
    WHEN EXISTS (SELECT 1 FROM uploads WHERE publishing = $1) THEN {UPLOADING.value}
    WHEN EXISTS (SELECT 1 FROM blob_refs WHERE digest_id = {id_of("$1")}) THEN {MISSING.value}
    ELSE {ABSENT.value}
END)"""


async def state_of(sql: Sql, digest: Digest, now: Instant) -> BlobState:
    return BlobState(await sql.value(_STATE, digest, now))
