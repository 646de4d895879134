"""What each event in `states.py` writes, apart from those of a deletion. Each runs in the caller's transaction."""

from collections.abc import Collection, Mapping

from hold.backends.db.base import Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.records.blob_lifetime.claim_totals import add_to_totals
from hold.records.blob_lifetime.claims import claim_kind, delete_claims, put_claims
from hold.records.blob_lifetime.numbering import assign_ids, id_of
from hold.records.blob_lifetime.open_uploads import mark_publishing
from hold.records.blob_lifetime.queries import BlobRow, blob_row, is_referenced
from hold.records.blob_lifetime.states import ALLOWED_IN, LAPSED, Event, is_lapsed_at, state_of
from hold.records.blob_lifetime.totals import add_physical_bytes, count_removal, physical_bytes, removal_count


async def begin_publishing(tx: Tx, upload_id: str, digest: Digest, size: Size, now: Instant) -> bool:
    """PUBLISH. Returns False while an earlier copy is being deleted, as that deletion could hit the new one.

    From now until the upload's row is dropped, the blob cannot be condemned. Dropping that row without calling
    `record_upload` is the event ABANDON.
    """
    state = await state_of(tx, digest, now)
    if state not in ALLOWED_IN[Event.PUBLISH]:
        return False
    if state is LAPSED:
        await forget(tx, [digest])
    await mark_publishing(tx, upload_id, digest, size)
    return True


async def record_upload(
    tx: Tx, user: Did, digest: Digest, size: Size, now: Instant, *, existed: bool
) -> None:
    """UPLOAD. `existed` says that storage had the blob before, so the user was not the first to upload it."""
    before = await blob_row(tx, digest)
    await add_physical_bytes(tx, size - (before.size if before else NO_BYTES))
    await tx.run(
        """INSERT INTO blobs (digest, size, touched_at, found, uploader, digest_id) VALUES ($1, $2, $3, $4, $5, $6)
           ON CONFLICT (digest) DO UPDATE
           SET touched_at = GREATEST(blobs.touched_at, $3), size = $2, damaged_size = NULL""",
        digest,
        size,
        now,
        int(existed),
        None if existed else user,
        (await assign_ids(tx, [digest]))[digest],
    )
    if not await is_referenced(tx, digest, user):
        await put_claims(tx, user, {digest: size}, "pending", now)


async def record_found(
    tx: Tx, sizes: Mapping[Digest, Size], removals_before: int, now: Instant
) -> list[Digest] | None:
    """FIND. `removals_before` is what `removal_count` gave before storage was asked.

    Returns None and writes nothing if a row has been removed since: one of these blobs may have been deleted.
    Otherwise returns the blobs that a record gives another size. They count as damaged until they are hashed.
    """
    if await removal_count(tx) != removals_before:
        return None
    known = set(await tx.column("SELECT digest FROM blobs WHERE digest = ANY($1)", list(sizes)))
    ids = await assign_ids(tx, [digest for digest in sizes if digest not in known])
    await tx.run_many(
        "INSERT INTO blobs (digest, digest_id, size, touched_at, found) VALUES ($1, $2, $3, $4, 1)",
        [(digest, number, sizes[digest], now) for digest, number in ids.items()],
    )
    await add_physical_bytes(tx, sum((sizes[digest] for digest in ids), NO_BYTES))
    return await tx.column(
        """UPDATE blobs SET damaged_size = size WHERE digest = ANY($1)
           AND EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = blobs.digest_id AND r.size <> blobs.size)
           RETURNING digest""",
        list(ids),
    )


async def record_condition(tx: Tx, digest: Digest, row: BlobRow, size: Size, *, intact: bool) -> None:
    """Note whether the `size` bytes that storage has are the blob. `row` is from before storage was asked.

    If the blob was uploaded again since then, its row has changed and stays as it is.
    """
    if await blob_row(tx, digest) != row:
        return
    if intact:
        await tx.run("UPDATE blobs SET size = $2, damaged_size = NULL WHERE digest = $1", digest, size)
        await add_physical_bytes(tx, size - row.size)
    else:
        await tx.run("UPDATE blobs SET damaged_size = $2 WHERE digest = $1", digest, size)


async def record_check(tx: Tx, writer: Did, digest: Digest, size: Size, now: Instant) -> bool:
    """CHECK. Returns whether the blob is stored. If so its grace restarts, as the push will not upload it."""
    if await state_of(tx, digest, now) not in ALLOWED_IN[Event.CHECK]:
        return False
    await tx.run("UPDATE blobs SET touched_at = GREATEST(touched_at, $2) WHERE digest = $1", digest, now)
    if not await is_referenced(tx, digest):
        await put_claims(tx, writer, {digest: size}, "pending", now)
    elif not await is_referenced(tx, digest, writer):
        pending = await claim_kind(tx, writer, digest) == "pending"
        await put_claims(tx, writer, {digest: size}, "pending" if pending else "seen", now)
    return True


async def record_mount(tx: Tx, user: Did, digest: Digest, size: Size, now: Instant) -> bool:
    """CHECK, by a user who is charged as if they had uploaded the blob. Returns whether it is stored."""
    is_stored = await record_check(tx, user, digest, size, now)
    if is_stored and not await is_referenced(tx, digest, user):
        await put_claims(tx, user, {digest: size}, "pending", now)
    return is_stored


async def record_references(tx: Tx, user: Did, digest_ids: list[int]) -> None:
    """REFERENCE, for blobs that `stored_blobs` returned in this transaction.

    The user's own claims end. Other users who released these blobs no longer wait for them to be collected.
    """
    await delete_claims(tx, "digest_id = ANY($1) AND user_did = $2", digest_ids, user)
    await tx.run(
        "UPDATE claims SET state = 'seen' WHERE digest_id = ANY($1) AND state = 'released'", digest_ids
    )


async def record_dereferences(
    tx: Tx, user: Did, manifest: Digest, sizes: Mapping[Digest, Size], now: Instant
) -> None:
    """DEREFERENCE. The blobs' grace restarts, and a release by their uploader can no longer delete them."""
    await tx.run(
        """UPDATE blobs SET touched_at = GREATEST(touched_at, $2), uploader = NULL, last_user = $3, last_manifest = $4
           WHERE digest = ANY($1)""",
        *(list(sizes), now, user, manifest),
    )
    rows = await tx.all(
        """SELECT digest, EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id) FROM blobs b
           WHERE digest = ANY($1)
           AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id AND r.user_did = $2)""",
        list(sizes),
        user,
    )
    await put_claims(tx, user, {digest: sizes[digest] for digest, shared in rows if shared}, "seen", now)
    await put_claims(
        tx, user, {digest: sizes[digest] for digest, shared in rows if not shared}, "released", now
    )


async def release_for_trash(
    tx: Tx, user: Did, manifest: Digest, sizes: Mapping[Digest, Size], now: Instant
) -> None:
    """RELEASE, for the blobs of a manifest that is not live, and that enters the trash or leaves a takedown."""
    rows = await tx.all(
        """UPDATE blobs SET uploader = NULL, last_user = $2, last_manifest = $3 WHERE digest = ANY($1)
           AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = blobs.digest_id AND r.user_did = $2)
           RETURNING digest""",
        *(list(sizes), user, manifest),
    )
    for (digest,) in rows:
        was_theirs = await claim_kind(tx, user, digest) in ("pending", "released")
        await put_claims(tx, user, {digest: sizes[digest]}, "released" if was_theirs else "seen", now)


async def release_pending(
    tx: Tx, user: Did, now: Instant, *, keep: Collection[Digest] = ()
) -> dict[Digest, Size]:
    """RELEASE, for all of a user's pending blobs but those in `keep`. Returns the blobs that were released."""
    rows = await tx.all(
        """UPDATE claims SET state = 'released' WHERE user_did = $1 AND state = 'pending'
           RETURNING (SELECT digest FROM digests WHERE id = digest_id), size""",
        user,
    )
    await add_to_totals(tx, {user: sum(size for _, size in rows)})
    await put_claims(tx, user, {digest: size for digest, size in rows if digest in keep}, "pending", now)
    return {digest: size for digest, size in rows if digest not in keep}


async def release_one(tx: Tx, user: Did, digest: Digest) -> None:
    """RELEASE, if the blob is pending for the user."""
    sizes = await tx.column(
        f"""UPDATE claims SET state = 'released'
            WHERE user_did = $1 AND digest_id = {id_of("$2")} AND state = 'pending' RETURNING size""",
        user,
        digest,
    )
    await add_to_totals(tx, {user: sum(sizes)})


async def forget(tx: Tx, digests: list[Digest]) -> None:
    """FORGET. The rows go, and storage is left as it is."""
    sizes = await tx.column("DELETE FROM blobs WHERE digest = ANY($1) RETURNING size", digests)
    await add_physical_bytes(tx, -sum(sizes, NO_BYTES))
    await count_removal(tx)


async def forget_lapsed(tx: Tx, digests: Collection[Digest], now: Instant) -> None:
    """FORGET, for those of the digests that are LAPSED."""
    query = f"SELECT digest FROM blobs WHERE digest = ANY($1) AND {is_lapsed_at('$2')}"
    if lapsed := await tx.column(query, list(digests), now):
        await forget(tx, lapsed)


async def forget_all_blobs(tx: Tx) -> None:
    """FORGET, after a restore or an import, when the rows may no longer describe storage."""
    await tx.run("DELETE FROM blobs")
    await add_physical_bytes(tx, -await physical_bytes(tx))
    await count_removal(tx)


async def restart_every_grace(tx: Tx, now: Instant) -> None:
    await tx.run("UPDATE blobs SET touched_at = GREATEST(touched_at, $1)", now)
