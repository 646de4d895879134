"""A refusal is recorded whoever calls the service, and whether or not they are in a transaction."""

import asyncio

import pytest

from hold.policy.quota.budget import QuotaExceeded
from hold.protocol.repo.keys import PrivateKey
from tests.support.quota import MIB, override


async def refusals(hold):
    entries = (await hold.operator.call("listAuditLog", action="quota.refused"))["entries"]
    return [(entry["subject"], entry["detail"]["resource"]) for entry in entries]


async def test_a_refusal_outlives_the_transaction_that_it_undoes(limited):
    hold = await limited(limits={"crew": 1})
    await hold.member()
    captain, did = (
        await hold.app.access.actor(hold.app.db, hold.operator.did),
        PrivateKey.generate().public.did_key,
    )

    async def another_writer():
        with pytest.raises(ZeroDivisionError):
            async with hold.app.db.write():
                raise ZeroDivisionError

    # The second writer shares the transaction, and its own failure must not record the refusal again.
    refused, other = await asyncio.gather(
        hold.app.crew.put(captain, did), another_writer(), return_exceptions=True
    )
    assert (type(refused), other) == (QuotaExceeded, None)
    assert await refusals(hold) == [(did, "crew")]
    assert did not in [member["member"] for member in (await hold.operator.call("listCrew"))["crew"]]


async def test_a_refusal_outside_a_transaction_is_recorded_and_a_question_is_not(hold):
    user = await hold.member()
    await override(hold, user, MIB)
    upload = (hold.app.db, user.did, "upload", 3 * MIB, None)
    assert not await hold.app.quota.upload_fits(*upload)
    assert await refusals(hold) == []
    with pytest.raises(QuotaExceeded):
        await hold.app.quota.admit_upload(*upload)
    assert await refusals(hold) == [(user.did, "storage")]


async def test_a_refusal_that_its_caller_catches_is_recorded_too(hold):
    user = await hold.member()
    await override(hold, user, MIB)
    async with hold.app.db.write() as tx:
        with pytest.raises(QuotaExceeded):
            await hold.app.quota.admit_upload(tx, user.did, "upload", 3 * MIB)
    assert await refusals(hold) == [(user.did, "storage")]
