"""The table of transitions against the code: each event is tried on a real blob in each state."""

import os
import re
from unittest.mock import AsyncMock, patch

import pytest

from hold.backends.blob_stores.store import Deletion
from hold.base.digest import digest_of
from hold.records.blob_lifetime import transitions
from hold.records.blob_lifetime.keep_rule import KeepCriteria
from hold.records.blob_lifetime.states import (
    ABSENT,
    ALLOWED_IN,
    CONDEMNED,
    LAPSED,
    MISSING,
    ORPHANED,
    PENDING,
    REFERENCED,
    TRANSITIONS,
    UPLOADING,
    BlobState,
    Event,
    state_of,
)
from hold.records.blob_lifetime.totals import removal_count
from tests.images.gc.helpers import Gate
from tests.support.callers import Image
from tests.support.needs import ROOT
from tests.support.xrpc import outcome, start_upload


class Blob:
    """A new blob of a new user. It has a method for each event that can be tried by itself."""

    def __init__(self, hold, user):
        self.app, self.user, self.now = hold.app, user, hold.clock.now()
        self.data = os.urandom(100)
        self.digest, self.size = digest_of(self.data), len(self.data)

    async def state(self):
        return await state_of(self.app.db, self.digest, self.now)

    async def bring_to(self, state):
        if state is UPLOADING:
            await self.publish()
        elif state is PENDING:
            await self.user.upload(self.data)
        elif state is not ABSENT:
            await self.user.push(self.data)
        if state is MISSING:
            self.app.store.path(self.digest).unlink()
            assert not await self.user.exists(self.digest)
        if state in ORPHANED | CONDEMNED | LAPSED:
            await self.dereference()
        if state is CONDEMNED:
            await self.condemn()
        if state is LAPSED:
            await self._try_to_delete(Deletion(failed={self.digest: "refused"}))
        assert await self.state() is state

    async def publish(self):
        upload = await start_upload(self.user)
        async with self.app.db.write() as tx:
            is_allowed = await state_of(tx, self.digest, self.now) is not CONDEMNED
            assert (
                await transitions.begin_publishing(tx, upload, self.digest, self.size, self.now) is is_allowed
            )

    async def abandon(self):
        await self.app.uploads.abort_all(self.user.did)

    async def upload(self):
        await self.user.upload(self.data)

    async def find(self):
        await self.app.finder.record_found({self.digest: self.size}, await removal_count(self.app.db))

    async def check(self):
        async with self.app.db.write() as tx:
            await transitions.record_check(tx, self.user.did, self.digest, self.size, self.now)

    async def reference(self):
        image = Image.of(self.data)
        await self.user.upload(image.config)
        with patch.object(self.app.finder, "discover", AsyncMock()):  # That would be FORGET and FIND as well.
            await outcome(self.user.notify(image))

    async def dereference(self):
        await self.app.remover.remove_all(self.user.did)

    async def release(self):
        async with self.app.db.write() as tx:
            await transitions.release_pending(tx, self.user.did, self.now)

    async def condemn(self):
        await self._try_to_delete(Deletion(unknown={self.digest: "no answer"}))

    async def lapse(self):
        await self.app.deleter.lapse_own_deletes()

    async def forget(self):
        async with self.app.db.write() as tx:
            await transitions.forget(tx, [self.digest])

    async def _try_to_delete(self, answer):
        with patch.object(self.app.store, "delete", AsyncMock(return_value=answer)):
            await self.app.deleter.delete([self.digest], KeepCriteria(self.now, self.now))


async def blob_in(state, hold):
    blob = Blob(hold, await hold.member())
    await blob.bring_to(state)
    return blob


def allowed_after(event, before):
    """A state that the table does not list for the event must stay as it is."""
    return (
        next((row.after for row in TRANSITIONS if row.event is event and before in row.before), None)
        or before
    )


@pytest.mark.parametrize(
    "event", [event for event in Event if event is not Event.DELETE], ids=lambda event: event.name
)
async def test_an_event_does_what_the_table_says_in_every_state(hold, event):
    changed = False
    # UPLOAD only ever follows PUBLISH, which refuses the other states.
    for before in ALLOWED_IN[event] if event is Event.UPLOAD else BlobState:
        blob = await blob_in(before, hold)
        await getattr(blob, event.name.lower())()
        after = await blob.state()
        assert after in allowed_after(event, before), (
            f"{event.name} took a blob from {before.name} to {after.name}"
        )
        changed |= after is not before
    assert changed


@pytest.mark.parametrize("before", ALLOWED_IN[Event.DELETE], ids=lambda state: state.name)
async def test_a_confirmed_deletion_does_what_the_table_says(hold, before):
    blob = await blob_in(ORPHANED, hold)
    gate = Gate(hold.app.store, "delete", after=True)
    deleting = await gate.stop(hold.app.deleter.delete([blob.digest], KeepCriteria(blob.now, blob.now)))
    if before is LAPSED:
        await blob.lapse()
    assert await blob.state() is before
    gate.open()
    await deleting
    assert await blob.state() is allowed_after(Event.DELETE, before) is ABSENT


async def test_a_referenced_blob_is_not_condemned_even_if_the_keep_rule_lets_it_go(hold):
    blob = Blob(hold, await hold.member())
    image = await blob.user.push(blob.data)
    criteria = KeepCriteria(blob.now, blob.now)
    criteria.preview.removed.add((blob.user.did, image.digest))  # as only a dry run should
    assert not (await hold.app.deleter.delete([blob.digest], criteria)).deleted
    assert await blob.state() is REFERENCED
    assert await blob.user.download(blob.digest) == blob.data


def test_the_manual_has_the_same_table():
    def states(cell):
        return BlobState(
            sum(BlobState[name.upper()].value for name in cell.split(", ") if name != "the same")
        )

    page = (ROOT / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\| ([A-Z]+) \|[^|]*\| ([a-z, ]+) \| ([a-z, ]+) \|$", page, re.MULTILINE)
    assert [(Event[event], states(before), states(after)) for event, before, after in rows] == list(
        TRANSITIONS
    )
