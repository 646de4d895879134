"""Putting a removed manifest back from its entry, inside a caller's transaction."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from hold.backends.db.base import Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.image_names import REFERRER_TAG_LENGTH, referrer_tag
from hold.base.quantities import Instant
from hold.images.manifests.push import Push
from hold.images.manifests.times import Times, put_times
from hold.images.manifests.writer import Draft, ManifestWriter
from hold.images.pds.tags import tags_in_use
from hold.records.blob_lifetime.queries import stored_sizes
from hold.records.ledger.gaps import unrecorded
from hold.records.ledger.totals import Plan
from hold.records.pds.writer import Change
from hold.records.removals.entries import Entry, blobs_of, entries_of, removed_by_rules, removed_with

FALLBACK_REPOSITORY = "restored"
"""For a manifest that was known only from its layer records."""

Admit = Callable[[Plan], Awaitable[object]]


async def put_back(
    writer: ManifestWriter,
    change: Change,
    entry: Entry,
    admit: Admit | None,
    *,
    direct: bool = False,
    cid: str | None = None,
    repository: str | None = None,
) -> Draft:
    """Raises BlobUnknown if a blob has gone. A tag that names another manifest by now stays with that one."""
    tx, push = change.tx, Push.of_entry(entry)
    if gone := await _lost_blobs_of(tx, entry):
        raise BadRequest(
            "BlobUnknown", f"{gone[0]} is no longer stored here: push the image again", digest=gone[0]
        )
    name = push.repository or repository or FALLBACK_REPOSITORY
    taken = await tags_in_use(tx, push.user, name, push.tags, push.digest)
    tags = tuple(tag for tag in push.tags if tag not in taken)
    push = replace(push, repository=name, direct=push.direct or direct, tags=tags)
    draft = await writer.draft(change, push, had=await blobs_of(tx, [entry.id]))
    if admit:
        await admit(draft.plan)
    await writer.record(change, push, draft, cid)
    # It keeps its age. As the newest image, it would make a retention policy remove the real newest.
    if "times" in entry.content and name not in draft.plan.before.placements:
        await put_times(tx, push.user, draft.plan.after.placements[name].rkey, Times(*entry.content["times"]))
    return draft


async def put_children_back(
    writer: ManifestWriter, change: Change, index: Push, admit: Admit, *, deleted_too: bool
) -> list[Entry]:
    """Put back those children of an index that were removed and are still stored. Returns the entries that they had.

    A child that was deleted by name returns only as a part of this index: in its repository, and with no tags.
    One that a retention policy removed returns even if another repository still has it.
    """
    tx, returned = change.tx, []
    missing = {
        *await unrecorded(tx, index.user, index.children),
        *await removed_by_rules(tx, *index.place, index.children),
    }
    for entry in await removed_descendants(tx, index.user, [(index.repository, sorted(missing))]):
        is_deleted = entry.why.reason == "deleted"
        if (deleted_too or not is_deleted) and not await _lost_blobs_of(tx, entry):
            as_a_part = entry._replace(repository=index.repository, content={**entry.content, "tags": []})
            child = as_a_part if is_deleted else entry
            await put_back(writer, change, child, admit, direct=index.direct, repository=index.repository)
            returned.append(entry)
    return returned


async def removed_referrers(sql: Sql, subjects: Sequence[Entry]) -> list[Entry]:
    """The entries of the referrers that were removed together with any of these, and of their own parts.

    One that has since been deleted by name is left out, unless its subject was deleted too.
    """
    known, found = {entry.id for entry in subjects}, []
    removed_together: dict[tuple[str, Instant], Mapping[str, Sequence[Entry]]] = {}
    waiting = list(subjects)
    for subject in waiting:  # The list grows as it is read.
        if (occasion := (subject.repository, subject.why.removed_at)) not in removed_together:
            removed_together[occasion] = by_subject(await removed_with(sql, subject))
        for referrer in removed_together[occasion].get(referrer_tag(subject.digest), ()):
            if referrer.id not in known and (
                referrer.why.reason != "deleted" or subject.why.reason == "deleted"
            ):
                new = [entry for entry in await with_descendants(sql, [referrer]) if entry.id not in known]
                known.update(entry.id for entry in new)
                found += new
                waiting += new
    return found


async def with_descendants(sql: Sql, entries: Sequence[Entry]) -> list[Entry]:
    """Children come first."""
    indexes = [(entry.repository, entry.content["children"]) for entry in entries]
    return [*await removed_descendants(sql, entries[0].user, indexes), *entries] if entries else []


def by_subject(entries: Iterable[Entry]) -> Mapping[str, Sequence[Entry]]:
    """The key is the subject as a referrer's tag names it."""
    found = defaultdict(list)
    for entry in entries:
        subject = entry.content.get("subject")
        for tag in {*entry.content["tags"], *([referrer_tag(subject)] if subject else ())}:
            found[tag[:REFERRER_TAG_LENGTH]].append(entry)
    return found


async def _lost_blobs_of(sql: Sql, entry: Entry) -> list[Digest]:
    """The layers and config that the manifest had when it was removed, and that are not stored now."""
    needed = (await blobs_of(sql, [entry.id])).keys() & {blob.digest for blob in Push.of_entry(entry).blobs}
    return sorted(needed - (await stored_sizes(sql, needed)).keys())


async def removed_descendants(
    sql: Sql, user: Did, indexes: Iterable[tuple[str, Collection[Digest]]]
) -> list[Entry]:
    """The entries that indexes need, given the repository and the children of each. A child comes before its index.

    What is taken down is left out.
    """
    found: dict[int, Entry] = {}
    waiting = list(indexes)
    for repository, children in waiting:  # The list grows as it is read.
        for child in children:
            entries = [
                each for each in await entries_of(sql, user, child) if each.why.taken_down_until is None
            ]
            chosen = [entry for entry in entries if entry.repository == repository]
            if entries and not chosen and await unrecorded(sql, user, [child]):
                chosen = entries[:1]
            waiting += [
                (entry.repository, entry.content["children"]) for entry in chosen if entry.id not in found
            ]
            found |= {entry.id: entry for entry in chosen}
    return list(found.values())[::-1]
