"""Keeping the copy of a user's PDS tags up to date. Of a tag that is written both ways, the last change seen wins."""

import asyncio
from collections.abc import Collection, Mapping
from typing import NamedTuple

from hold.backends.batches import Batches, Note
from hold.backends.db.base import Database, Sql, Tx
from hold.backends.lookups import Lookups
from hold.base.clock import MINUTE, Clock
from hold.base.did import Did, is_key_identity
from hold.base.digest import Digest
from hold.base.errors import Unavailable
from hold.base.quantities import EPOCH, Instant
from hold.images.manifests.immutable_tags import immutable_tags_of
from hold.images.manifests.stats import pushes_of
from hold.images.manifests.tags import remove_own_tag, resolve
from hold.images.manifests.times import PUSHED_AT, WITH_TIMES, note_lost_tags, note_pushed_between
from hold.images.pds import tags
from hold.images.pds.connection import PdsError, PdsFinder, UserPds
from hold.images.pds.readings import last_reading, reason_for_doubt
from hold.images.pds.records import has_due_copies, has_records, suspects_of
from hold.images.pds.tags import CopiedTag, Tag
from hold.records.ledger.repository_blobs import Place
from hold.records.ledger.service import Ledger
from hold.records.pds.writer import Repo

FRESH_FOR = MINUTE

_LONGEST_READING_SECONDS = 120


class TagReading(NamedTuple):
    started_at: Instant
    is_complete: bool = True
    disputed: Collection[Digest] = ()
    """Manifests with a tag in the PDS that they cannot have here: it is immutable and names another manifest, or it is
    in a repository that the hold has not heard of their push to."""


class _Stored(NamedTuple):
    copies: Mapping[Tag, CopiedTag]
    pushed_at: Mapping[tuple[str, Digest], Instant]
    """For each repository and live manifest that a listed tag may name, its last push through an AppView to any."""
    pushed_there_at: Mapping[tuple[str, Digest], Instant]
    """The same, for its last push to that repository in any way."""
    own_changes: Mapping[tuple[str, str], Instant]
    suspects: Collection[Digest]
    read_at: Instant | None
    immutable: Mapping[tuple[str, str], Digest]
    """What each listed or copied tag that is immutable names here, by repository and tag."""


class _Changes(NamedTuple):
    written: dict[Tag, CopiedTag]
    dropped: set[Tag]


class TagCopier:
    def __init__(
        self, db: Database, clock: Clock, batches: Batches, repo: Repo, ledger: Ledger, pdses: PdsFinder
    ) -> None:
        self.readings: Lookups[None] = Lookups(clock, FRESH_FOR)
        self._db = db
        self._clock = clock
        self._batches = batches
        self._repo = repo
        self._ledger = ledger
        self._pdses = pdses

    async def refresh(self, user: Did) -> None:
        """Call it before a tag is looked up. If the PDS is slow or down, what was last seen stays."""
        if not is_key_identity(user) and await has_records(self._db, user):
            # A notification leaves a copy due, and the tags are read when that is made.
            pushes = await pushes_of(self._db, user) if await has_due_copies(self._db, user) else None
            await self.readings.answer(user, lambda: self._read(user), version=pushes)

    async def catch_up(self, user: Did) -> None:
        """Call it before a tag is written here, so that an AppView's earlier push is not taken for a later one."""
        if not is_key_identity(user) and await has_due_copies(self._db, user):
            await self.refresh(user)
            await self._batches.save()

    async def read_completely(self, user: Did) -> TagReading:
        """Raises PdsError if the PDS may have, or should have, tags that were not read."""
        try:
            async with asyncio.timeout(_LONGEST_READING_SECONDS):
                pds = await self._pdses.find(user, fresh=True)
                rev = await pds.require_active()
                if doubt := reason_for_doubt(await last_reading(self._db, user), pds, rev):
                    raise PdsError(doubt)
                if await pds.is_blank():
                    raise PdsError("the repo has no records at all")
                if not (reading := await self.copy(pds, rev)).is_complete:
                    raise PdsError(f"it has {tags.MOST_TAGS:,} tags or more")
        except TimeoutError:
            raise PdsError("it is too slow") from None
        return reading

    async def copy(
        self, pds: UserPds, rev: str, still_in_pds: Collection[Digest] = (), *, in_a_request: bool = False
    ) -> TagReading:
        """Raises PdsError. `still_in_pds` has manifests whose records are known to exist.

        `in_a_request`, a reading that finds no change does not wait for the writer.
        """
        user, started_at = pds.did, self._clock.now()
        listed, is_complete = await tags.listed_tags(pds)
        async with self._db.snapshot() as sql:
            stored, last = await _stored(sql, user, listed), await last_reading(sql, user)
        reading = TagReading(started_at, is_complete, {tag.digest for tag in _disputed(stored, listed)})
        changes = _compare(stored, listed, still_in_pds, in_doubt=False)
        if in_a_request and not any(changes):
            self._batches.note(_save_reading, (user, started_at), urgent=True)
            return reading
        in_doubt = any(copy.gone for copy in changes.written.values()) and bool(
            reason_for_doubt(last, pds, rev) or await pds.is_blank()
        )
        async with self._repo.write() as change:
            tx = change.tx
            if started_at < (await tags.tags_read_at(tx, user) or 0) <= change.now:
                return reading  # A later reading was quicker.
            if any(changes):  # A push may have come since they were compared.
                stored = await _stored(tx, user, listed)
                changes = _compare(stored, listed, still_in_pds, in_doubt=in_doubt)
                await note_lost_tags(tx, user, _losers(stored, changes))
                for repository, digest in _pushed_unannounced(stored, changes):
                    await note_pushed_between(
                        tx, Place(user, repository), digest, stored.read_at or EPOCH, started_at
                    )
            await tags.drop_tags(tx, user, changes.dropped)
            await tags.put_tags(tx, user, changes.written)
            for tag, copy in changes.written.items():
                if not (copy.gone or copy.hidden):
                    await remove_own_tag(self._ledger, change, Place(user, tag.repository), tag.name)
            if await has_records(tx, user):  # Otherwise the account has just been erased.
                await tags.note_tags_read(tx, user, started_at)
        return reading

    async def _read(self, user: Did) -> None:
        try:
            pds = await self._pdses.find(user, fresh=False)
            await self.copy(pds, await pds.require_active(), in_a_request=True)
        except PdsError as error:
            raise Unavailable("PdsUnavailable", str(error)) from None


async def _save_reading(tx: Tx, reading: tuple[Did, Instant], _: Note) -> None:
    user, started_at = reading
    if started_at >= (await tags.tags_read_at(tx, user) or 0) and await has_records(tx, user):
        await tags.note_tags_read(tx, user, started_at)


async def _stored(sql: Sql, user: Did, listed: Collection[Tag]) -> _Stored:
    manifests = await sql.all(
        f"""SELECT m.repository, m.digest, COALESCE(r.pushed_at, m.renewed_at), {PUSHED_AT} FROM {WITH_TIMES}
           LEFT JOIN pds_records r ON r.user_did = m.user_did AND r.digest = m.digest
           WHERE m.digest = ANY($2) AND m.user_did || '' = $1""",
        user,
        list({tag.digest for tag in listed}),
    )
    copies = await tags.all_tags(sql, user)
    return _Stored(
        copies,
        {(repository, digest): at for repository, digest, at, _ in manifests},
        {(repository, digest): at for repository, digest, _, at in manifests},
        await tags.own_changes(sql, user),
        set(await suspects_of(sql, user)),
        await tags.tags_read_at(sql, user),
        await _immutable_among(sql, user, {*listed, *copies}),
    )


async def _immutable_among(sql: Sql, user: Did, listed: Collection[Tag]) -> dict[tuple[str, str], Digest]:
    immutable = await immutable_tags_of(sql, user)
    return {
        (repository, name): holder
        for repository, name, _ in listed
        if immutable.cover(repository, name) and (holder := await resolve(sql, Place(user, repository), name))
    }


def _compare(
    stored: _Stored, listed: Mapping[Tag, str], still_in_pds: Collection[Digest], *, in_doubt: bool
) -> _Changes:
    """`in_doubt` says that the PDS may lack records by accident, so its missing tags stay."""
    refused = _refused(stored, listed)
    staying = {Tag(*name, digest) for name, digest in stored.immutable.items()}
    listed = {tag: cid for tag, cid in listed.items() if tag not in refused}
    missing = stored.copies.keys() - listed.keys() - staying
    dropped = {tag for tag in missing if tag.digest in still_in_pds}
    current = {tag: cid for tag, cid in listed.items() if (tag.repository, tag.digest) in stored.pushed_at}
    moved = {(tag.repository, tag.name) for tag in current}
    wanted = {
        tag: stored.copies[tag]._replace(gone=True)
        for tag in missing - dropped
        if not (in_doubt or tag.digest in stored.suspects or (tag.repository, tag.name) in moved)
    }
    for tag, cid in current.items():
        copy = stored.copies.get(tag)
        hidden = copy.hidden if copy and copy.cid == cid else _is_overtaken(stored, tag)
        wanted[tag] = CopiedTag(cid, gone=False, hidden=hidden)
    return _Changes({tag: copy for tag, copy in wanted.items() if stored.copies.get(tag) != copy}, dropped)


def _refused(stored: _Stored, listed: Collection[Tag]) -> set[Tag]:
    """A record that would move an immutable tag is not followed, and the copy from before it stays."""
    return {tag for tag in listed if stored.immutable.get(tag[:2], tag.digest) != tag.digest}


def _disputed(stored: _Stored, listed: Collection[Tag]) -> set[Tag]:
    unheard_of = {
        tag
        for tag in listed
        if (tag.repository, tag.digest) not in stored.pushed_at and tag not in stored.copies
    }
    return _refused(stored, listed) | unheard_of


def _pushed_unannounced(stored: _Stored, changes: _Changes) -> set[tuple[str, Digest]]:
    """The manifests that have gained a tag, though no notification of them has come since the last reading."""
    return {
        place
        for tag, copy in changes.written.items()
        if not (copy.gone or copy.hidden or tag in stored.copies)
        and stored.pushed_at[place := (tag.repository, tag.digest)] < (stored.read_at or EPOCH)
    }


def _losers(stored: _Stored, changes: _Changes) -> list[tuple[str, Digest]]:
    """The manifests whose copied tag is dropped or given to another, each with its repository."""
    given = {tag[:2]: tag.digest for tag in changes.written}
    return [
        (tag.repository, tag.digest)
        for tag in stored.copies
        if tag in changes.dropped or given.get(tag[:2], tag.digest) != tag.digest
    ]


def _is_overtaken(stored: _Stored, tag: Tag) -> bool:
    """Whether the tag came with a push that is being read only now, and was changed here after that push."""
    changed_at = stored.own_changes.get((tag.repository, tag.name))
    pushed_at = stored.pushed_at[tag.repository, tag.digest]
    is_unread = stored.read_at is None or stored.read_at < pushed_at
    came_at = min(pushed_at, stored.pushed_there_at[tag.repository, tag.digest])
    return is_unread and changed_at is not None and changed_at >= came_at
