"""Writing the repo. Records, tree nodes, the signed commit and its frame share the caller's transaction."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Tx
from hold.backends.db.facts import read_fact, write_fact
from hold.base.clock import Clock, format_instant
from hold.base.did import Did
from hold.base.errors import SetupError
from hold.base.quantities import Instant
from hold.protocol.lexicon import Lexicons
from hold.protocol.repo import frames, mst
from hold.protocol.repo.cbor import encode_plain
from hold.protocol.repo.cid import cid_of
from hold.protocol.repo.commit import sign_commit
from hold.protocol.repo.keys import PrivateKey
from hold.protocol.repo.syntax import make_tid, tid_microseconds
from hold.records.pds.events import append_event
from hold.records.pds.head import Head, find_head, read_head, write_head
from hold.records.pds.nodes import Tree, store_nodes
from hold.records.pds.records import store_records

MAX_OPS = 200
MAX_FRAME_BYTES = 2_000_000
SIGNING_KEY_FACT = "signing_key"

_Write = tuple[str, bytes | None]


class Change:
    """One transaction's edits of the repo. They are committed when its `Repo.write` block ends."""

    def __init__(self, tx: Tx, head: Head, now: Instant, lexicons: Lexicons) -> None:
        self.tx = tx
        self.head = head
        self.now = now
        self.timestamp = format_instant(now)
        self.writes: dict[str, bytes | None] = {}
        self._lexicons = lexicons
        # Keys and revs come from one rising sequence, whatever the clock does.
        self._microseconds = max(now * 1000, tid_microseconds(head.rev) if head.rev else 0)

    def successor(self, now: Instant) -> "Change":
        """Start the next change before this one is committed. Its TIDs continue after this change's TIDs."""
        change = Change(self.tx, self.head, now, self._lexicons)
        change._microseconds = max(change._microseconds, self._microseconds)
        return change

    def new_tid(self) -> str:
        self._microseconds += 1
        return make_tid(self._microseconds)

    def put(self, collection: str, rkey: str, fields: Mapping[str, Any]) -> None:
        """Create or replace a record. Fields that are None are left out."""
        record = {name: value for name, value in fields.items() if value is not None}
        record["$type"] = collection
        self._lexicons.check_record(collection, record)
        self.writes[f"{collection}/{rkey}"] = encode_plain(record)

    def delete(self, collection: str, rkey: str) -> None:
        self.writes[f"{collection}/{rkey}"] = None

    async def cid(self, collection: str, rkey: str) -> bytes:
        """The CID that a record will have once this change is committed. The record must exist by then."""
        path = f"{collection}/{rkey}"
        if block := self.writes.get(path):
            return cid_of(block)
        return bytes(await self.tx.value("SELECT cid FROM repo_records WHERE path = $1", path))


@dataclass(frozen=True)
class _Waiting:
    """Changes whose records are not yet in the tree."""

    changes: tuple[Change, ...]
    commit: Callable[[Change], Awaitable[None]]

    async def finish(self) -> None:
        """Merge the changes into as few commits as possible. A change is split only if it is too big for one."""
        last = self.changes[-1]
        merged = last.successor(last.now)
        for change in self.changes:
            if len(merged.writes) + len(change.writes) > MAX_OPS:
                await self.commit(merged)
                merged.writes = {}
            merged.writes |= change.writes
        await self.commit(merged)


class Repo:
    def __init__(self, db: Database, did: Did, key: PrivateKey, clock: Clock, lexicons: Lexicons) -> None:
        self.did = did
        self.key = key
        self.commits = 0
        """How many commits this process has signed and stored."""
        self._db = db
        self._clock = clock
        self._lexicons = lexicons
        self._tree = Tree()

    def uri(self, collection: str, rkey: str) -> str:
        return f"at://{self.did}/{collection}/{rkey}"

    @asynccontextmanager
    async def write(self) -> AsyncIterator[Change]:
        async with self._db.write() as tx:
            change = Change(tx, await read_head(tx), self._clock.now(), self._lexicons)
            yield change
            await self._commit_all(change)

    @asynccontextmanager
    async def write_shared(self) -> AsyncIterator[Change]:
        """Like `write`, but writers that queue together share one signed commit.

        The block must not read records, because the records of the writers before it may not be stored yet.
        """
        async with self._db.write(join_unfinished=True) as tx:
            if isinstance(tx.unfinished, _Waiting):
                earlier = tx.unfinished.changes
                change = earlier[-1].successor(self._clock.now())
            else:
                earlier = ()
                change = Change(tx, await read_head(tx), self._clock.now(), self._lexicons)
            yield change
            tx.unfinished = _Waiting((*earlier, change), self._commit_all)

    @asynccontextmanager
    async def start(self, handle: str) -> AsyncIterator[Change]:
        """Like `write`, but creates the repo, or checks that the stored one has this DID and key."""
        async with self._db.write() as tx:
            head = await find_head(tx)
            change = Change(
                tx, head or Head(self.did, "", mst.EMPTY.cid, b"", 0, 0), self._clock.now(), self._lexicons
            )
            if head is None:
                await self._create(change, handle)
            else:
                await self._check_identity(tx, head)
            yield change
            await self._commit_all(change)

    async def resync(self, change: Change) -> None:
        """Start the firehose afresh after a restore or import, and sign the tree with this hold's key.

        Subscribers may have seen events that the restored database lacks. So that no `seq` is used twice, it jumps
        to the current time in microseconds.
        """
        commit = sign_commit(self.did, change.new_tid(), change.head.root, self.key)
        seq = max(change.now * 1000, change.head.seq + 1)
        await change.tx.run("DELETE FROM repo_events")
        await append_event(change.tx, seq, change.now, frames.sync_frame(seq, change.timestamp, commit))
        change.head = Head(self.did, commit.rev, commit.data, commit.block, seq, seq - 1, change.head.written)
        await write_head(change.tx, change.head)

    async def _create(self, change: Change, handle: str) -> None:
        tx, time = change.tx, change.timestamp
        await store_nodes(tx, [(mst.EMPTY.cid, mst.EMPTY.block)], "")
        await append_event(tx, 1, change.now, frames.identity_frame(1, time, self.did, handle))
        await append_event(tx, 2, change.now, frames.account_frame(2, time, self.did))
        await write_fact(tx, SIGNING_KEY_FACT, self.key.public.did_key)
        change.head = change.head._replace(seq=2)

    async def _check_identity(self, tx: Tx, head: Head) -> None:
        if head.did != self.did:
            raise SetupError(
                f"this database holds the repo of {head.did}, but the settings make the hold {self.did}: "
                f"put server.public_url back, or set database.did to {head.did}"
            )
        signer = await read_fact(tx, SIGNING_KEY_FACT)
        if signer != self.key.public.did_key:
            raise SetupError(
                f"the repo is signed with {signer}, but this hold's signing key is {self.key.public.did_key}: "
                "put the right key file at database.key_path. Every replica needs the same one"
            )

    async def _commit_all(self, change: Change) -> None:
        writes = list(change.writes.items())
        for start in range(0, len(writes), MAX_OPS):
            if start:
                await asyncio.sleep(0)  # a large change must not stall readers
            await self._commit(change, writes[start : start + MAX_OPS])

    async def _commit(self, change: Change, writes: list[_Write]) -> None:
        tx, head = change.tx, change.head
        cids = {path: cid_of(block) if block else None for path, block in writes}
        edit = await self._tree.edit(tx, head.root, cids)
        ops = [
            frames.Op(_action(edit.previous[path], cid), path, cid, edit.previous[path])
            for path, cid in cids.items()
            if cid != edit.previous[path]
        ]
        if not ops:
            return
        commit = sign_commit(self.did, change.new_tid(), edit.root, self.key)
        records = [(op.path, op.cid, block) for op in ops if op.cid and (block := change.writes[op.path])]
        blocks = {cid: node.block for cid, node in edit.proof.items()}
        blocks.update((cid, block) for _, cid, block in records)
        seq = head.seq + 1
        frame = frames.commit_frame(
            seq, change.timestamp, commit, head.rev or None, head.root, ops, blocks.items()
        )
        if len(frame) > MAX_FRAME_BYTES and len(writes) > 1:
            await self._commit(change, writes[: len(writes) // 2])
            await self._commit(change, writes[len(writes) // 2 :])
            return
        await self._tree.store(tx, edit, commit.rev)
        await tx.run_many(
            "DELETE FROM repo_records WHERE path = $1", [(op.path,) for op in ops if not op.cid]
        )
        written = await store_records(tx, records, commit.rev, head.written)
        await append_event(tx, seq, change.now, frame)
        change.head = Head(self.did, commit.rev, edit.root, commit.block, seq, head.pruned_seq, written)
        await write_head(tx, change.head)
        tx.after_commit(self._count_commit)

    def _count_commit(self) -> None:
        self.commits += 1


def _action(before: bytes | None, after: bytes | None) -> str:
    if before is None:
        return "create"
    return "delete" if after is None else "update"
