"""Putting a removed manifest back from its entry, inside a caller's transaction."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from hold.backends.db.base import Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.base.image_names import REFERRER_TAG_LENGTH, referrer_tag
from hold.base.quantities import Instant
from hold.images.manifests.immutable_tags import withheld_tags
from hold.images.manifests.push import Push
from hold.images.manifests.times import Times, put_times
from hold.images.manifests.writer import Draft, ManifestWriter
from hold.images.pds.tags import tags_in_use
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.records.blob_lifetime.queries import stored_sizes
from hold.records.ledger.gaps import unrecorded
from hold.records.ledger.repository_blobs import Place
from hold.records.ledger.totals import Plan
from hold.records.pds.writer import Change
from hold.records.removals.entries import Entry, blobs_of, entries_of, removed_with, waiting_for_an_index
from hold.records.removals.takedowns import causes_of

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
    taken = await _tags_of_others(tx, entry, name)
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
    One that waits in the trash returns even if another repository still has it.
    """
    missing = {
        *await unrecorded(change.tx, index.user, index.children),
        *await waiting_for_an_index(change.tx, *index.place, index.children),
    }
    return await put_back_as_parts(writer, change, index, sorted(missing), admit, deleted_too=deleted_too)


async def put_back_as_parts(
    writer: ManifestWriter,
    change: Change,
    index: Push,
    children: Collection[Digest],
    admit: Admit | None,
    *,
    deleted_too: bool,
) -> list[Entry]:
    """As `put_children_back`, for these children, whether or not another repository has them."""
    tx, returned = change.tx, []
    for entry in await removed_descendants(tx, index.user, [(index.repository, children)]):
        is_deleted = entry.why.reason == "deleted"
        if (deleted_too or not was_deleted_for_good(entry)) and not await _lost_blobs_of(tx, entry):
            as_a_part = entry._replace(repository=index.repository, content={**entry.content, "tags": []})
            child = as_a_part if is_deleted else entry
            await put_back(writer, change, child, admit, direct=index.direct, repository=index.repository)
            returned.append(entry)
    return returned


def was_deleted_for_good(entry: Entry) -> bool:
    """Not so a deleted child that waits in the trash for an index."""
    return entry.why.reason == "deleted" and not entry.why.trash_until


async def put_referrers_back(
    writer: ManifestWriter, change: Change, children: Sequence[Entry], quota: QuotaEnforcer
) -> list[str]:
    """Those that a policy removed with these children. Returns a warning for each that cannot come back."""
    warnings, staying = [], set[str]()
    admit = partial(quota.require_fit, change.tx, as_a_push=True)
    for entry in await removed_referrers(
        change.tx, [each for each in children if each.why.reason == "retention"]
    ):
        needed = {*map(referrer_tag, entry.content["children"]), *by_subject([entry])}
        try:
            if entry.why.reason == "retention" and not needed & staying:
                await put_back(writer, change, entry, admit)
                continue
        except (QuotaExceeded, BadRequest) as error:
            warnings.append(f"the referrer {entry.digest} stays in the trash: {error.message}")
        staying.add(referrer_tag(entry.digest))
    return warnings


async def lost_tag_warnings(sql: Sql, entry: Entry) -> list[str]:
    taken = await _tags_of_others(sql, entry, entry.repository)
    return [
        f"{entry.repository}:{tag} names another image by now, so {entry.digest} is back without that tag"
        for tag in sorted(taken)
    ]


async def removed_referrers(sql: Sql, subjects: Sequence[Entry]) -> list[Entry]:
    """The entries of the referrers that were removed together with any of these, and of their own parts.

    One that has since been deleted by name is left out, unless its subject was deleted too. So is one of which a part
    is taken down.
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
                whole = await with_descendants(sql, [referrer])
                if await _has_taken_down_part(sql, whole):
                    continue
                new = [entry for entry in whole if entry.id not in known]
                known.update(entry.id for entry in new)
                found += new
                waiting += new
    return found


async def _has_taken_down_part(sql: Sql, entries: Sequence[Entry]) -> bool:
    for entry in entries:
        for child in entry.content["children"]:
            if await causes_of(sql, entry.user, child):
                return True
    return False


async def with_descendants(sql: Sql, entries: Sequence[Entry]) -> list[Entry]:
    """Children come first."""
    indexes = [(entry.repository, entry.content["children"]) for entry in entries]
    return [*await removed_descendants(sql, entries[0].user, indexes), *entries] if entries else []


def children_first(entries: Sequence[Entry]) -> list[Entry]:
    """Each index comes after those of the entries that it names. Otherwise their order is kept."""
    by_digest = defaultdict(list)
    for entry in entries:
        by_digest[entry.digest].append(entry)
    ordered, seen = [], set[int]()
    stack = [(entry, False) for entry in reversed(entries)]
    while stack:
        entry, has_its_children = stack.pop()
        if has_its_children:
            ordered.append(entry)
        elif entry.id not in seen:
            seen.add(entry.id)
            stack.append((entry, True))
            stack += [(each, False) for child in entry.content["children"] for each in by_digest[child]]
    return ordered


def by_subject(entries: Iterable[Entry]) -> Mapping[str, Sequence[Entry]]:
    """The key is the subject as a referrer's tag names it."""
    found = defaultdict(list)
    for entry in entries:
        subject = entry.content.get("subject")
        for tag in {*entry.content["tags"], *([referrer_tag(subject)] if subject else ())}:
            found[tag[:REFERRER_TAG_LENGTH]].append(entry)
    return found


async def _tags_of_others(sql: Sql, entry: Entry, repository: str) -> set[str]:
    tags = entry.content["tags"]
    withheld = await withheld_tags(sql, Place(entry.user, repository), tags)
    return {
        *await tags_in_use(sql, entry.user, repository, tags, entry.digest),
        *(tag for tag, holder in withheld.items() if holder != entry.digest),
    }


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
    return children_first(list(found.values())[::-1])
